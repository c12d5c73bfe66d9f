//! Checks what `commutes`, `key` and `overwrites` claim, on pairs of a run's updates.
//!
//! An update's effect is the state that it leaves, and whether it panics. Its result may depend on
//! the order, since the runtime never takes a result from a short cut.

use cods_core::inspect::{Model, Step};

use super::effect::{encode, step};
use super::failure::{Cause, Finding};
use crate::ObjectOp;
use crate::objects::{Encoded, describe};

/// Each update is tried with so many of those that follow it.
const PARTNERS: usize = 3;
/// They are looked for among so many calls.
const REACH: usize = 64;

#[derive(Clone, Copy)]
enum Claim {
    Commute(&'static str),
    /// The second erases the first.
    Overwrite,
}

fn claims(first: &ObjectOp, second: &ObjectOp) -> Vec<Claim> {
    let methods = first.invocation.method().zip(second.invocation.method());
    let Some((one, other)) = methods.filter(|_| first.object() == second.object()) else { return Vec::new() };
    let keys = one.key.zip(other.key);
    let same_key = keys.map(|(one, other)| {
        first.invocation.arguments().get(one) == second.invocation.arguments().get(other)
    });
    let claims = [
        (one.commutes && other.commutes).then_some(Claim::Commute("`commutes`")),
        (same_key == Some(false)).then_some(Claim::Commute("`key`")),
        (same_key == Some(true) && other.overwrites).then_some(Claim::Overwrite),
    ];
    claims.into_iter().flatten().collect()
}

/// Tries `update` with some of the `later` calls, from the state `start`.
pub(super) fn check(start: &Model, update: &ObjectOp, later: &[&ObjectOp]) -> Result<(), Finding> {
    let pairs = later
        .iter()
        .take(REACH)
        .flat_map(|&other| claims(update, other).into_iter().map(move |claim| (other, claim)));
    for (other, claim) in pairs.take(PARTNERS) {
        let Some((panics, state)) = run(start, &[update, other])? else { continue };
        let (hint, instead, found) = match claim {
            Claim::Commute(hint) => {
                let Some((mut panics, state)) = run(start, &[other, update])? else { continue };
                panics.reverse();
                (hint, "the other order", (panics, state))
            }
            Claim::Overwrite => match run(start, &[other])? {
                // An update that panics erases nothing.
                Some((alone, _)) if alone[0] && panics[1] => continue,
                None => continue,
                Some((alone, state)) => {
                    ("`overwrites`", "the second alone", (vec![panics[0], alone[0]], state))
                }
            },
        };
        if (&panics, &state) != (&found.0, &found.1) {
            let tell = |panics: &[bool], state| {
                let panicking = [update, other].into_iter().zip(panics).filter(|(_, panics)| **panics);
                describe(state) + &panicking.map(|(op, _)| format!(", and {op} panics")).collect::<String>()
            };
            return Err(Cause::FalseHint.with(format_args!(
                "{hint} does not hold from {}:\n  {update} and then {other} leave {}\n  {instead} leaves {}",
                describe(&encode(start)?),
                tell(&panics, &state),
                tell(&found.0, &found.1),
            )));
        }
    }
    Ok(())
}

/// Whether each update panics, and the state that they leave. `None` if a text or a list has met a conflict, which
/// a node settles by a replay whatever the hints say.
fn run(start: &Model, updates: &[&ObjectOp]) -> Result<Option<(Vec<bool>, Encoded)>, Finding> {
    let mut model = start.clone();
    let panics = updates.iter().map(|update| Ok(step(&mut model, update)? == Step::Panicked));
    let effect = (panics.collect::<Result<_, Finding>>()?, encode(&model)?);
    Ok((!model.has_met_conflict()).then_some(effect))
}
