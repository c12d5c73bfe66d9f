//! Shrinks a violation to the few results that cause it.
//!
//! Ignoring a result can only make a criterion easier to satisfy. So if the history is still
//! violated with all but a few results ignored, those few are a proof. Updates are never taken
//! away, as a missing one would create a violation of its own.

use std::fmt::{self, Write};

use crate::search::{Call, Finding, Machine, Stop, decide};
use crate::{CallId, Criterion, History, Limit, Spec};

/// Steps allowed to one trial, and to all of them.
const TRIAL_STEPS: u64 = 400_000;
const TOTAL_STEPS: u64 = 4_000_000;
/// The most calls that count as a few, and the most updates shown beside them.
const FEW: usize = 12;
const CONTEXT: usize = 6;

/// Why a criterion is violated. It displays as a few lines that quote the calls.
///
/// ```
/// use cods_check::{Checker, Criterion, History, Model};
///
/// let log = "0 :ok :add 1 \n 1 :ok :read 1 \n 0 :ok :read 1 \n 1 :ok :read 0";
/// let history = History::read(Model::Counter, log.as_bytes())?;
/// let explanation = Checker::new(&history).explain(Criterion::Pipelined).unwrap();
/// assert_eq!(explanation.calls.len(), 2);
/// assert!(explanation.to_string().contains("line 4, process 1: read → 0"));
/// # Ok::<(), cods_check::ReadError>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Explanation {
    /// The offending calls, in the order of invocation.
    pub calls: Vec<CallId>,
    /// The updates nearest to them, those of the same objects first.
    pub context: Vec<CallId>,
    /// Whether the results of `calls` are a violation even with every other result ignored. When
    /// the budget does not allow such a set to be found, `calls` are those that block the longest
    /// order instead.
    pub is_self_contained: bool,
    text: String,
}

impl Explanation {
    pub(crate) fn failed_query<S: Spec>(history: &History<S>, query: CallId) -> Self {
        Self::new(history, "a pure query failed", vec![query], Vec::new(), true)
    }

    fn new<S: Spec>(
        history: &History<S>,
        reason: &str,
        calls: Vec<CallId>,
        context: Vec<CallId>,
        is_self_contained: bool,
    ) -> Self {
        let mut text = String::new();
        for (title, calls) in [(reason, &calls), ("nearest updates", &context)] {
            if !calls.is_empty() {
                let _ = writeln!(text, "{title}:");
            }
            for &call in calls.iter().take(FEW) {
                let _ = writeln!(text, "  {}", history.describe(call));
            }
            if calls.len() > FEW {
                let _ = writeln!(text, "  and {} more", calls.len() - FEW);
            }
        }
        text.pop();
        Self { calls, context, is_self_contained, text }
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Explains a violation that the search for `criterion` has found.
pub(crate) fn explain<S: Spec>(
    history: &History<S>,
    machine: &mut Machine,
    calls: &[Call],
    criterion: Criterion,
    blocked: &[CallId],
) -> Explanation {
    use Criterion::*;
    let mut blocked: Vec<_> = calls.iter().filter(|c| blocked.contains(&c.id)).copied().collect();
    let mut calls = calls.to_vec();
    if let (Linearizable | Cache | Slow, Some(first)) = (criterion, blocked.first()) {
        calls.retain(|call| call.object == first.object);
    }
    let last_step = machine.budget.steps() + TOTAL_STEPS;
    let core = Trials { machine, calls: &calls, criterion, last_step }.shrink(&blocked);
    let is_self_contained = core.len() <= FEW || blocked.is_empty();
    let reason = match (is_self_contained, core.len()) {
        (true, 1) => "nothing explains this result, whatever the other calls returned",
        (true, _) => "nothing explains these results together, whatever the other calls returned",
        (false, _) => "the longest order found stops here, as none of these can come next",
    };
    if is_self_contained {
        blocked = core;
    }
    let context = nearest_updates(&calls, &blocked, criterion);
    let offending = blocked.iter().map(|call| call.id).collect();
    Explanation::new(history, reason, offending, context, is_self_contained)
}

struct Trials<'t, 'm> {
    machine: &'t mut Machine<'m>,
    calls: &'t [Call],
    criterion: Criterion,
    last_step: u64,
}

impl Trials<'_, '_> {
    /// Calls whose results are a violation by themselves.
    fn shrink(&mut self, blocked: &[Call]) -> Vec<Call> {
        let mut core: Vec<_> = self.calls.iter().filter(|call| call.checked).copied().collect();
        // The cause is usually just before the place where the search was blocked.
        if let Some(last) = blocked.last() {
            let end = core.partition_point(|call| call.invoked < last.returned);
            let windows = [16, 64, 256].map(|width| &core[end.saturating_sub(width)..end]);
            let near = [blocked].into_iter().chain(windows).find(|near| self.violates(near));
            if let Some(near) = near {
                core = near.to_vec();
            }
        }
        let mut chunk = core.len();
        while chunk > 1 {
            chunk = chunk.div_ceil(2);
            let mut start = 0;
            while start < core.len() && self.machine.budget.steps() < self.last_step {
                let rest = [&core[..start], &core[core.len().min(start + chunk)..]].concat();
                if self.violates(&rest) {
                    core = rest;
                } else {
                    start += chunk;
                }
            }
        }
        core
    }

    /// Whether the history is known to be violated with only the results of `kept`.
    fn violates(&mut self, kept: &[Call]) -> bool {
        let Some(left) = self.last_step.checked_sub(self.machine.budget.steps()) else {
            return false;
        };
        // In real time, what starts after the last result cannot help to explain it.
        let end = match self.criterion {
            Criterion::Linearizable if kept.iter().all(|call| !call.is_final) => {
                kept.iter().map(|call| call.returned).max().unwrap_or(0)
            }
            _ => u32::MAX,
        };
        let is_kept = |call: &Call| kept.binary_search_by_key(&call.id, |kept| kept.id).is_ok();
        let before_end = self.calls.iter().take_while(|call| call.invoked < end);
        let calls: Vec<_> = before_end.filter_map(|call| call.projected(is_kept(call))).collect();
        self.machine.make_room();
        self.machine.budget.start_turn(self.criterion, left.min(TRIAL_STEPS));
        let finding = decide(self.machine, &calls, self.criterion);
        if let Err(Stop::Limit(Limit::Time)) = finding {
            self.last_step = 0;
        }
        matches!(finding, Ok(Finding::Violated(_)))
    }
}

fn nearest_updates(calls: &[Call], offending: &[Call], criterion: Criterion) -> Vec<CallId> {
    let offending = &offending[..offending.len().min(FEW)];
    let could_matter = |update: &Call, call: &Call| match criterion {
        Criterion::Local => update.process == call.process,
        Criterion::Linearizable => update.invoked < call.returned || call.is_final,
        _ => true,
    };
    let updates = calls.iter().filter(|u| u.is_update() && offending.iter().all(|c| c.id != u.id));
    let mut near: Vec<_> = updates
        .filter_map(|update| {
            let related = offending.iter().filter(|call| could_matter(update, call));
            let distance =
                |call: &Call| (update.object != call.object, update.invoked.abs_diff(call.invoked));
            Some((related.map(distance).min()?, update.id))
        })
        .collect();
    near.sort_unstable();
    let mut context: Vec<_> = near.into_iter().take(CONTEXT).map(|(_, id)| id).collect();
    context.sort_unstable();
    context
}
