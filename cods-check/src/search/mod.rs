//! The exact searches. They see calls, states and operations as numbers, and ask the
//! specification through a [`Machine`].

mod budget;
mod call;
mod convergence;
mod lookahead;
mod machine;
mod memo;
mod memory;
mod order;
mod plan;
mod process;
mod rows;
mod semantics;
mod total;
mod visibility;

pub(crate) use budget::Stop;
pub(crate) use call::Call;
pub(crate) use machine::Machine;

use crate::{CallId, Criterion};
use visibility::Rule;

/// The end of a search that was not stopped.
#[derive(Debug, Clone)]
pub(crate) enum Finding {
    /// With the order found, where the criterion asks for a single one.
    Holds(Option<Vec<CallId>>),
    /// With the calls that blocked the longest order, where the search builds one.
    Violated(Vec<CallId>),
}

impl Finding {
    pub(crate) fn holds(&self) -> bool {
        matches!(self, Self::Holds(_))
    }
}

impl From<bool> for Finding {
    fn from(holds: bool) -> Self {
        if holds { Self::Holds(None) } else { Self::Violated(Vec::new()) }
    }
}

type Searched = Result<Finding, Stop>;

/// Decides `criterion` on `calls`, which are in the order of invocation. Failed calls are not
/// among them, so `serializable` is `sequential` here.
pub(crate) fn decide(machine: &mut Machine, calls: &[Call], criterion: Criterion) -> Searched {
    use Criterion::*;
    machine.scoped(|machine| match criterion {
        Local => process::local(machine, calls),
        StateLocality => process::state_locality(machine, calls),
        Pipelined => process::pipelined(machine, calls),
        Slow => process::slow(machine, calls),
        Validity => convergence::validity(machine, calls),
        Eventual => convergence::eventual(machine, calls),
        Update => convergence::update(machine, calls),
        StrongEventual => visibility::decide(machine, calls, Rule::StrongEventual),
        StrongUpdate => visibility::decide(machine, calls, Rule::StrongUpdate),
        WeakCausal => visibility::decide(machine, calls, Rule::WeakCausal),
        Causal => visibility::decide(machine, calls, Rule::Causal),
        StrongCausal => visibility::decide(machine, calls, Rule::StrongCausal),
        CausalConvergence => visibility::decide(machine, calls, Rule::CausalConvergence),
        CausalMemory => memory::causal_memory(machine, calls),
        Cache => total::cache(machine, calls),
        Sequential | Serializable => total::sequential(machine, calls),
        Linearizable => total::linearizable(machine, calls),
    })
}

/// The first violation among the parts, if any.
fn every<T>(parts: impl IntoIterator<Item = T>, mut decide: impl FnMut(T) -> Searched) -> Searched {
    for part in parts {
        if let violated @ Finding::Violated(_) = decide(part)? {
            return Ok(violated);
        }
    }
    Ok(Finding::Holds(None))
}

/// Whether `decide` holds for some choice of the uncertain updates that took effect.
///
/// Only a final query is forced to see an update, so without one they may as well all have.
fn some_outcome(
    machine: &mut Machine,
    calls: &[Call],
    mut decide: impl FnMut(&mut Machine, &[Call]) -> Searched,
) -> Searched {
    let any_final = calls.iter().any(|call| call.is_final);
    let mut lost = vec![false; calls.iter().filter(|call| !call.is_certain()).count()];
    loop {
        machine.spend(calls.len())?;
        let mut fates = lost.iter();
        let kept = calls.iter().filter(|call| call.is_certain() || fates.next() == Some(&false));
        let kept: Vec<Call> = kept.map(|call| call.taking_effect()).collect();
        let finding = machine.scoped(|machine| decide(machine, &kept))?;
        match lost.iter().position(|lost| !lost) {
            Some(digit) if any_final && !finding.holds() => {
                lost[..digit].fill(false);
                lost[digit] = true;
            }
            _ => return Ok(finding),
        }
    }
}
