//! What a search finds, and how the findings of several combine.

use super::budget::Stop;
use super::call::Call;
use super::machine::Machine;
use crate::CallId;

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

pub(crate) type Searched = Result<Finding, Stop>;

/// The first violation among the parts, if any.
pub(super) fn every<T>(
    parts: impl IntoIterator<Item = T>,
    mut decide: impl FnMut(T) -> Searched,
) -> Searched {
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
pub(super) fn some_outcome(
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
