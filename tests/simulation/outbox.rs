//! The manual's recipe for side effects: an outbox in the state, a lease, and the operation's id as the key.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use cods::objects::{Lock, Map};
use cods::{OpId, prelude::*};
use futures_util::FutureExt;

use crate::support::*;

type Outbox = Map<OpId, u32>;

#[cods::transaction]
fn order(tx: &mut Tx, context: &Context, number: u32) {
    tx.get_mut::<Journal>("journal").append(number);
    tx.get_mut::<Outbox>("mail").put(context.id(), number);
}

async fn send_mail(node: Node, sent: &RefCell<Vec<(OpId, u32)>>) -> cods::Result<()> {
    let (space, term) = (node.space::<Linearizable>(), ms(1000));
    let (lock, outbox) = (space.connect::<Lock>("mailer"), space.connect::<Outbox>("mail"));
    let Some(lease) = lock.acquire(node.name(), term).await? else { return Ok(()) };
    for (key, mail) in outbox.read().await? {
        if !lock.renew(lease, term).await? {
            break;
        }
        sent.borrow_mut().push((key, mail));
        // The receiver's answer takes a while.
        lock.lease().await?;
        outbox.remove(&key).await?;
    }
    lock.release(lease).await.map(drop)
}

#[test]
fn every_order_causes_its_mail_under_one_key_however_nodes_crash() {
    let mut repeats = 0;
    for seed in seeds(6) {
        let (sim, mut random, sent) =
            (voting(3, seed).deadline(ms(1000)).build(), fastrand::Rng::with_seed(seed), RefCell::default());
        let start = |node| send_mail(sim.node(node), &sent).boxed_local();
        let mut mailers = [0, 1, 2].map(start);
        for step in 0..6000 {
            let (node, is_stormy) = (random.usize(..3), step < 4000);
            match random.u32(..200) {
                0 if is_stormy => mailers[node] = sim.restart(node).map(|_| start(node)).unwrap(),
                1..6 if is_stormy => drop(sim.node(node).space::<Linearizable>().run(order(step))),
                _ if (&mut mailers[node]).now_or_never().is_some() => mailers[node] = start(node),
                _ => sim.run_for(ms(8)),
            }
        }
        let (orders, sent) = (journal::<Linearizable>(&sim, 0).read().wait().unwrap(), sent.borrow());
        let by_key = BTreeMap::from_iter(sent.iter().copied());
        assert!(
            orders.len() > 30 && by_key.len() == orders.len(),
            "seed {seed}: {} of {}",
            by_key.len(),
            orders.len()
        );
        assert_eq!(BTreeSet::from_iter(by_key.into_values()), BTreeSet::from_iter(orders), "seed {seed}");
        repeats += sent.len() - BTreeSet::from_iter(sent.iter()).len();
    }
    assert!(repeats > 0, "no crash came between sending and striking off");
}
