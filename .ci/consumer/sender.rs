//! Leaves a call of a library's transaction in a store, and no checkpoint after it.

use cods::prelude::*;

fn main() -> cods::Result<()> {
    let store = cods::Disk::open(std::env::args().nth(1).expect("a directory"))?;
    let (node, mut endpoint) = cods::net::Endpoint::found(NodeBuilder::new("a").store(store))?;
    endpoint.poll(|_, _| ())?;
    node.space::<Causal>().run(outside::enter_together("front")).now()?;
    endpoint.poll(|_, _| ())
}
