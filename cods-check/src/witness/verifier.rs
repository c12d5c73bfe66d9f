//! What each criterion asks of a witness.

use super::Witness;
use super::arbitration::{Order, objects};
use super::refusal::{Fault, Flaw, Refusal, forbid, require};
use super::replay::replay;
use super::run::Run;
use super::sessions::{Growth, Sessions};
use crate::{Criterion, History, Spec};

/// Checks that `witness` meets the definition of `criterion` on `history`, in a time about
/// proportional to the size of the prefix tree and the number of processes.
///
/// | criterion | each view gives its call's result, and |
/// |---|---|
/// | `local` | holds just its process's updates so far |
/// | `pipelined` | extends its process's previous view and update, and respects process order |
/// | `strong-causal`, `causal` | as `pipelined`, and has each update after all that it saw |
/// | `weak-causal` | includes its process's previous view and update, and has each update after all that it saw |
/// | `strong-update` | includes them, and follows the one order, in which an update comes after all that it saw |
/// | `causal-convergence` | as `weak-causal` and `strong-update` |
/// | `sequential`, `serializable` | is a prefix of the one order, growing along each process |
/// | `linearizable` | as `sequential`, and growing along real time |
/// | `cache` | as `sequential` once reduced to the call's object |
///
/// A final query sees every update that took effect. An `info` update took effect if a view or the
/// order has it, and its own view is ignored. `update` needs no views: the one order must give the
/// results of the final queries. `causal` asks for as much as `strong-causal`, since a view that
/// was rearranged would not say where the process's earlier queries fall in it.
///
/// See [`Witness`] for an example.
///
/// # Errors
///
/// If the witness does not show that the criterion holds, or the criterion is neither in the table
/// nor `update`.
pub fn verify<S: Spec>(history: &History<S>, witness: &Witness, criterion: Criterion) -> Result<(), Refusal> {
    examine(history, witness, criterion).map_err(|fault| fault.into_refusal(history, criterion))
}

fn examine<S: Spec>(history: &History<S>, witness: &Witness, criterion: Criterion) -> Result<(), Fault> {
    use Criterion::*;
    if let Some(query) = history.failed_query().filter(|_| criterion == Serializable) {
        return Err(Fault(Flaw::FailedQuery, Some(query), None));
    }
    let run = || Run::new(history, witness);
    match criterion {
        Local => local(&run()?),
        Pipelined => {
            let run = run()?;
            let sessions = Sessions::new(&run, Growth::Prefix)?;
            run.finals_see_all()?;
            replay(&run, |update, path| {
                let previous = sessions.previous_update(update);
                forbid(previous.filter(|&cause| !path.has(cause)), Flaw::MissingCause, update)
            })
        }
        Causal | StrongCausal => causal(&run()?, Growth::Prefix).map(drop),
        WeakCausal => causal(&run()?, Growth::Superset).map(drop),
        CausalConvergence => {
            let run = run()?;
            let sessions = causal(&run, Growth::Superset)?;
            Order::new(history, witness, &[])?.arbitrates(&run, &sessions)
        }
        StrongUpdate => {
            let run = run()?;
            let sessions = Sessions::new(&run, Growth::Superset)?;
            Order::new(history, witness, &[])?.arbitrates(&run, &sessions)?;
            replay(&run, |_, _| Ok(()))
        }
        Update => Order::new(history, witness, &[])?.gives_finals(history),
        Sequential | Serializable => Order::new(history, witness, &[])?.places(&run()?).map(drop),
        Cache => Order::new(history, witness, &objects(history))?.places(&run()?).map(drop),
        Linearizable => Order::new(history, witness, &[])?.places_in_real_time(&run()?),
        _ => Err(Fault(Flaw::Unsupported, None, None)),
    }
}

fn local<S: Spec>(run: &Run<S>) -> Result<(), Fault> {
    let sessions = Sessions::new(run, Growth::Prefix)?;
    let calls = run.history.calls();
    for (call, _) in run.viewers() {
        let mut news = sessions.news(call.id).iter().copied();
        let foreign = news.find(|update| calls[update.index()].process != call.process);
        forbid(foreign, Flaw::NotLocal, call.id)?;
    }
    // A process's views only grow, so its final queries have all its updates if they agree.
    let mut ends = vec![None; run.history.process_count()];
    for (call, view) in run.viewers().filter(|(call, _)| call.is_final) {
        require(*ends[call.process].get_or_insert(view) == view, Flaw::Incomplete, call.id)?;
    }
    replay(run, |_, _| Ok(()))
}

fn causal<S: Spec>(run: &Run<S>, growth: Growth) -> Result<Sessions, Fault> {
    let sessions = Sessions::new(run, growth)?;
    run.finals_see_all()?;
    // The rest of an update's past is that of its process's previous update, which is one of the
    // direct causes, and was checked when it was applied.
    replay(run, |update, path| {
        let mut causes = sessions.direct_causes(update);
        forbid(causes.find(|&cause| !path.has(cause)), Flaw::MissingCause, update)
    })?;
    Ok(sessions)
}
