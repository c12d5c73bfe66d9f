//! Checks that objects keep the rules on which replication rests, by running a sequence of calls
//! on several plain copies that ought to stay equal.

use cods_core::inspect::Model;

use super::effect::{effect, encode, nondeterministic, step};
use super::failure::{Cause, Finding};
use super::hints;
use crate::objects::{Encoded, describe};
use crate::{ObjectOp, Recording};

/// Fresh copies that must agree before a difference is blamed on something other than chance.
const RETRIES: usize = 24;

/// Checks the rules along each node's last order of the updates, as they may break in no other.
pub(super) fn check_each_order(recording: &Recording) -> Result<(), Finding> {
    recording.last_returned().values().try_for_each(|entry| {
        let updates =
            recording.tree.updates(entry.view).into_iter().map(|update| &recording.entries[update].op);
        check(&updates.chain([&entry.op]).collect::<Vec<_>>(), |_, _| {})
    })
}

/// Runs the calls in this order.
pub(super) fn check(calls: &[&ObjectOp], mut sample: impl FnMut(&Model, &ObjectOp)) -> Result<(), Finding> {
    // No query touches `plain` or `reloaded`. `queried` is built apart, so that its hash tables have
    // other seeds, and `reloaded` goes through serialization before every call.
    let (mut plain, mut queried, mut reloaded) = <(Model, Model, Model)>::default();
    let mut before = Encoded::new();
    for (index, &op) in calls.iter().enumerate() {
        sample(&plain, op);
        let run = |model: &mut Model| {
            if op.is_query() { effect(&mut model.clone(), op) } else { effect(model, op) }
        };
        let start = plain.clone();
        let expected = run(&mut plain)?;
        // Whatever differs, chance is ruled out first.
        let blame = |cause: Cause, details: String| {
            for _ in 0..RETRIES {
                let mut fresh = Model::default();
                let mut updates = calls[..index].iter().filter(|op| !op.is_query());
                updates.try_for_each(|op| step(&mut fresh, op).map(drop))?;
                let again = effect(&mut fresh, op)?;
                if again != expected {
                    return Err(nondeterministic(op, &expected, &again));
                }
            }
            Err(cause.with(details))
        };
        if op.is_query() && expected.state != before {
            let (before, after) = (describe(&before), describe(&expected.state));
            return Err(Cause::MutatingQuery.with(format_args!("{op} turns {before} into {after}")));
        }
        let found = effect(&mut queried, op)?;
        if found != expected {
            return blame(
                Cause::MutatingQuery,
                format!("{op} gives\n  {expected}\nbut after the run's queries\n  {found}"),
            );
        }
        let found = run(&mut reloaded)?;
        if found != expected {
            let advice = "a field may be skipped, or the order of a hash table may show";
            let details = format!("{op} gives\n  {expected}\nbut after serialization\n  {found}\n{advice}");
            return blame(Cause::Serialization, details);
        }
        if !op.is_query() {
            reloaded = reloaded
                .reloaded()
                .map_err(|cause| Cause::Serialization.with(format_args!("after {op}, {cause}")))?;
            let found = encode(&reloaded)?;
            if found != expected.state {
                let (written, read) = (describe(&expected.state), describe(&found));
                return Err(
                    Cause::Serialization.with(format_args!("after {op}, {written} is read back as {read}"))
                );
            }
            hints::check(&start, op, &calls[index + 1..])?;
        }
        before = expected.state;
    }
    Ok(())
}
