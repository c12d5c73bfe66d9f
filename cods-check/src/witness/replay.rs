//! Walks the tree of views once, applying each update and checking each result.
//!
//! The state is cloned only where views part. The branch with the most calls goes last and takes
//! the state over, so the clones held at any time are logarithmic in the number of calls.

use super::refusal::{Fault, Flaw, require};
use super::run::Run;
use crate::{Call, CallId, Outcome, Spec, View};

/// The updates of the view being visited.
pub(super) struct Path {
    updates: Vec<CallId>,
    present: Vec<bool>,
}

impl Path {
    pub fn has(&self, update: CallId) -> bool {
        self.present[update.index()]
    }

    fn truncate(&mut self, length: usize) {
        self.updates.drain(length..).for_each(|update| self.present[update.index()] = false);
    }
}

/// Calls `admit` before each update is applied, with the updates before it.
pub(super) fn replay<S: Spec>(
    run: &Run<S>,
    admit: impl FnMut(CallId, &Path) -> Result<(), Fault>,
) -> Result<(), Fault> {
    replay_and_visit(run, admit, |_, _| {})
}

/// Also shows `visit` each call that returned, with its view.
pub(super) fn replay_and_visit<S: Spec>(
    run: &Run<S>,
    mut admit: impl FnMut(CallId, &Path) -> Result<(), Fault>,
    mut visit: impl FnMut(CallId, &Path),
) -> Result<(), Fault> {
    let (spec, calls, witness) = (run.history.spec(), run.history.calls(), run.witness);
    let mut branches: Vec<_> = run.live_links().map(|(view, link)| (link, view)).collect();
    branches.sort_unstable_by_key(|(link, view)| (link.parent.index(), run.weights[view.index()]));
    let mut viewers: Vec<_> = run.viewers().collect();
    viewers.sort_by_key(|(_, view)| view.index());

    let mut path = Path { updates: Vec::new(), present: vec![false; calls.len()] };
    let mut forks = Vec::new();
    let (mut view, mut state) = (View::EMPTY, spec.initial());
    loop {
        let onward = with_key(&branches, view, |(link, _)| link.parent);
        for (call, _) in with_key(&viewers, view, |&(_, view)| view) {
            visit(call.id, &path);
            if !spec.kind(&call.op).is_update() {
                expect(call, &spec.query(&state, &call.op))?;
            } else if onward.iter().all(|(link, _)| link.update != call.id) {
                expect(call, &spec.apply(&mut state.clone(), &call.op))?;
            }
        }
        if !onward.is_empty() {
            forks.push((state, onward));
        }
        let Some((before, &[(link, next), ref others @ ..])) = forks.pop() else {
            return Ok(());
        };
        if !others.is_empty() {
            forks.push((before.clone(), others));
        }
        (view, state) = (next, before);

        path.truncate(link.length as usize - 1);
        require(!path.has(link.update), Flaw::Repeated, link.update)?;
        admit(link.update, &path)?;
        path.updates.push(link.update);
        path.present[link.update.index()] = true;
        let update = &calls[link.update.index()];
        let output = spec.apply(&mut state, &update.op);
        if witness.view(update.id) == Some(link.parent) {
            expect(update, &output)?;
        }
    }
}

/// Checks a call's result, if it has one.
pub(super) fn expect<S: Spec>(call: &Call<S>, output: &S::Output) -> Result<(), Fault> {
    let differs = matches!(&call.outcome, Outcome::Ok(recorded) if recorded != output);
    require(!differs, Flaw::WrongResult, call.id)
}

fn with_key<T>(sorted: &[T], view: View, key: impl Fn(&T) -> View) -> &[T] {
    let rest = &sorted[sorted.partition_point(|item| key(item).index() < view.index())..];
    &rest[..rest.iter().take_while(|item| key(item) == view).count()]
}
