//! Texts and lists keep every promise, and the explorer checks hints on updates that edit them.

use cods::objects::{List, ListEdit, Text, TextEdit};
use cods::prelude::*;
use cods_check::{Cause, Explorer};
use serde::{Deserialize, Serialize};

use crate::seeds::seeds;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Page {
    body: Text,
    tags: List<u8>,
}

#[cods::object]
impl Page {
    #[update(commutes)]
    fn write(&mut self, context: &Context, edit: TextEdit) {
        self.body.edit(context, &edit);
    }

    #[update(commutes)]
    fn tag(&mut self, context: &Context, edit: ListEdit<u8>) {
        self.tags.edit(context, edit);
    }

    /// By its position at its place in the order, so the hint is false.
    #[update(commutes)]
    fn scatter(&mut self, context: &Context, letter: char) {
        if let Ok(edit) = self.body.insertion(self.body.len() % 2 * self.body.len() / 3, &letter.to_string())
        {
            self.body.edit(context, &edit);
        }
    }

    #[query]
    fn read(&self) -> Page {
        self.clone()
    }
}

pub fn sequences<C: Criterion>(explorer: Explorer<C>) -> Explorer<C> {
    let page = |space: &Space<C>| space.connect::<Page>("page");
    explorer
        .operation("writes", async move |space, random| {
            let edit = |page: &Page| {
                let start = random.range(0..page.body.len() + 1);
                page.body.replacement(
                    start..page.body.len().min(start + random.range(0..3)),
                    random.pick(&["", "a", "é", "xyz"]),
                )
            };
            page(space).prepare(edit, SharedPage::write).await
        })
        .operation("tags", async move |space, random| {
            let edit = |Page { tags, .. }: &Page| {
                let [at, to] = [(); 2].map(|()| random.range(0..tags.len().max(1)));
                match random.range(0..if tags.is_empty() { 1 } else { 5 }) {
                    0 | 1 => tags.insertion(at, random.range(0..99)),
                    2 => tags.removal(at),
                    3 => tags.replacement(at, random.range(0..99)),
                    _ => tags.relocation(at, to),
                }
            };
            page(space).prepare(edit, SharedPage::tag).await
        })
        .operation("reads", async move |space, _| page(space).read().await)
}

fn explore<C: Criterion>() {
    for explorer in
        [Explorer::<C>::new(), Explorer::new().evictions(), Explorer::new().shared_log().evictions()]
    {
        sequences(explorer).joins().steps(100).without_search().seeds(seeds(6)).run().unwrap();
    }
}

#[test]
fn every_criterion_keeps_its_promise() {
    explore::<Pipelined>();
    explore::<Causal>();
    explore::<StrongUpdate>();
    explore::<CausalConvergence>();
    explore::<BoundedUpdate<4>>();
    explore::<PrimaryCommit>();
    explore::<Sequential>();
    explore::<Linearizable>();
}

#[test]
fn an_update_that_edits_by_position_does_not_commute() {
    let explorer = Explorer::<CausalConvergence>::new().operation("types", async |space, random| {
        space.connect::<Page>("page").scatter(random.pick(&['a', 'b'])).await
    });
    assert_eq!(explorer.run().unwrap_err().cause, Cause::FalseHint);
}
