//! Deep values work up to `Limits::depth`, and fail at their caller beyond it.

use cods::prelude::*;
use cods::{Error, Limits};
use serde::{Deserialize, Serialize};

use crate::support::{assert_well, reboot};

/// A reply is two levels of nesting: a struct and a sequence.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Post {
    replies: Vec<Post>,
}

fn thread(depth: usize) -> Post {
    (0..depth).fold(Post::default(), |reply, _| Post { replies: vec![reply] })
}

#[cods::object]
impl Post {
    #[update]
    fn replace(&mut self, thread: Post) {
        *self = thread;
    }

    #[update]
    fn grow(&mut self, depth: usize) {
        *self = thread(depth);
    }

    #[query]
    fn depth(&self) -> usize {
        std::iter::successors(self.replies.first(), |post| post.replies.first()).count()
    }
}

#[cods::transaction]
fn replace_thread(tx: &mut Tx, thread: Post) {
    tx.get_mut::<Post>("post").replace(thread);
}

fn post(sim: &Sim, node: usize) -> SharedPost<Linearizable> {
    sim.node(node).space::<Linearizable>().connect::<Post>("post")
}

/// Passes a thread to an update, to a transaction and in a batch.
fn send(sim: &Sim, depth: usize) -> [cods::Result<()>; 3] {
    let (space, post) = (sim.node(1).space::<Linearizable>(), post(sim, 1));
    [
        post.replace(thread(depth)).wait(),
        space.run(replace_thread(thread(depth))).wait(),
        space.atomically(|batch| batch.on(&post).replace(thread(depth))).wait(),
    ]
}

fn assert_survives(sim: &Sim, depth: usize) {
    assert_eq!(post(sim, 0).depth().wait(), Ok(depth));
    assert_well(sim, 2);
    reboot(sim, 1);
    sim.add_node().unwrap();
    assert_eq!([1, 2].map(|node| post(sim, node).depth().wait().unwrap()), [depth; 2]);
    assert_well(sim, 3);
}

#[test]
fn a_deep_argument_comes_back() {
    for depth in [50, 130, 500] {
        let sim = Sim::builder().nodes(2).build();
        assert_eq!(send(&sim, depth), [Ok(()), Ok(()), Ok(())]);
        assert_survives(&sim, depth);
    }
}

#[test]
fn a_deep_state_comes_back() {
    for depth in [50, 130, 500] {
        let sim = Sim::builder().nodes(2).build();
        post(&sim, 1).grow(depth).wait().unwrap();
        assert_survives(&sim, depth);
    }
}

#[test]
fn an_argument_deeper_than_the_limit_fails_at_its_caller() {
    assert_eq!(Limits::default().depth, 1024);
    let sim = Sim::builder().nodes(2).build();
    for result in [512, 3000].into_iter().flat_map(|depth| send(&sim, depth)) {
        assert!(matches!(result, Err(Error::Limit { name: "depth", limit: 1024, .. })), "{result:?}");
    }
    assert_eq!((sim.elapsed().as_nanos(), sim.node(1).status().spaces[0].kept), (0, 0));
    post(&sim, 1).replace(thread(511)).wait().unwrap();
    assert_survives(&sim, 511);
}
