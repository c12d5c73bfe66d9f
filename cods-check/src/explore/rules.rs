//! Checks that objects keep the rules on which replication rests, by running a sequence of calls
//! on several plain copies that ought to stay equal.

use std::collections::BTreeMap;
use std::fmt;
use std::time::{Duration, SystemTime};

use cods_core::inspect::{Model, Step};

use super::failure::{Cause, Finding};
use super::hints;
use crate::objects::describe;
use crate::{ObjectOp, ObjectOutput};

/// Fresh copies that must agree before a difference is blamed on something else than chance.
const RETRIES: usize = 24;
/// The calls of each method that are run again when the clock has moved on.
const SAMPLES: usize = 8;

pub(super) type Encoded = BTreeMap<String, Vec<u8>>;

/// What a call returned, and the state that it left.
#[derive(Clone, PartialEq)]
struct Effect(Step, Encoded);

impl fmt::Display for Effect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, leaving {}", ObjectOutput::recorded(self.0.clone()), describe(&self.1))
    }
}

pub(super) fn encode(model: &Model) -> Result<Encoded, Finding> {
    model.states().map_err(|cause| Cause::Serialization.with(cause))
}

pub(super) fn step(model: &mut Model, op: &ObjectOp) -> Result<Step, Finding> {
    model.step(&op.invocation, op.id).map_err(|cause| Cause::Serialization.with(cause))
}

fn effect(model: &mut Model, op: &ObjectOp) -> Result<Effect, Finding> {
    Ok(Effect(step(model, op)?, encode(model)?))
}

fn nondeterministic(op: &ObjectOp, one: &Effect, other: &Effect) -> Finding {
    Cause::Nondeterministic.with(format_args!(
        "after the same updates, {op} gave\n  {one}\nand\n  {other}\n\
         take time and chance from a `&Context`, and do not let the order of a hash table show"
    ))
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
        if op.is_query() && expected.1 != before {
            let (before, after) = (describe(&before), describe(&expected.1));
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
            if found != expected.1 {
                let (written, read) = (describe(&expected.1), describe(&found));
                return Err(
                    Cause::Serialization.with(format_args!("after {op}, {written} is read back as {read}"))
                );
            }
            hints::check(&start, op, &calls[index + 1..])?;
        }
        before = expected.1;
    }
    Ok(())
}

/// Calls that are run again in another second of the wall clock. Copies that run within microseconds
/// of each other would not notice an update that reads a coarse clock.
#[derive(Default)]
pub(super) struct Samples {
    by_method: BTreeMap<(String, String), Vec<Sample>>,
    last_taken: Option<Duration>,
}

struct Sample {
    seed: u64,
    state: Model,
    op: ObjectOp,
    effect: Effect,
}

fn wall_clock() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Samples {
    pub fn take(&mut self, seed: u64, state: &Model, op: &ObjectOp) {
        let kind = op.invocation.object().map_or("", |(kind, _)| kind);
        let samples = self.by_method.entry((kind.to_owned(), op.invocation.name().to_owned())).or_default();
        if samples.len() < SAMPLES
            && let Ok(effect) = effect(&mut state.clone(), op)
        {
            samples.push(Sample { seed, state: state.clone(), op: op.clone(), effect });
            self.last_taken = Some(wall_clock());
        }
    }

    /// Sleeps for less than a second if the clock still shows that of the last sample.
    pub fn check(self) -> Result<(), (u64, Finding)> {
        let next_second = Duration::from_secs(self.last_taken.map_or(0, |time| time.as_secs() + 1));
        std::thread::sleep(next_second.saturating_sub(wall_clock()).min(Duration::from_secs(1)));
        for Sample { seed, mut state, op, effect: first } in self.by_method.into_values().flatten() {
            let again = effect(&mut state, &op).map_err(|finding| (seed, finding))?;
            if again != first {
                return Err((seed, nondeterministic(&op, &first, &again)));
            }
        }
        Ok(())
    }
}
