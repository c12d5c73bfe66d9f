//! Must run that transaction from the store, although this program never calls it.

use cods::prelude::*;

fn main() -> cods::Result<()> {
    let store = cods::Disk::open(std::env::args().nth(1).expect("a directory"))?;
    let (node, _endpoint) = cods::net::Endpoint::found(NodeBuilder::new("a").store(store))?;
    assert_eq!(node.space::<Causal>().connect::<outside::Door>("front").guests().now()?, 2);
    Ok(())
}
