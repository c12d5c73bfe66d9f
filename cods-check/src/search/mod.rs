//! The exact searches. They see calls, states and operations as numbers, and ask the
//! specification through a [`Machine`].

mod budget;
mod call;
mod convergence;
mod finding;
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

pub use budget::Progress;
pub(crate) use budget::Stop;
pub(crate) use call::Call;
pub(crate) use finding::Finding;
pub(crate) use machine::Machine;

use crate::Criterion;
use finding::Searched;
use visibility::Rule;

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
