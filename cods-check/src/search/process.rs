//! Criteria that ask for one order for each process: local, state locality, pipelined, slow.

use super::call::{Call, observers, split};
use super::finding::{Searched, every, some_outcome};
use super::machine::Machine;
use super::order::find_order;
use super::plan::Respect;

pub(super) fn local(machine: &mut Machine, calls: &[Call]) -> Searched {
    let processes = split(calls, |call| call.process);
    every(processes, |own| find_order(machine, &own, Respect::ProcessOrder(&[])))
}

pub(super) fn state_locality(machine: &mut Machine, calls: &[Call]) -> Searched {
    each_process(machine, calls, Respect::ProcessOrderOfKept)
}

pub(super) fn pipelined(machine: &mut Machine, calls: &[Call]) -> Searched {
    let decide =
        |machine: &mut Machine, calls: &[Call]| each_process(machine, calls, Respect::ProcessOrder(&[]));
    // This lets each process choose which uncertain updates took effect. They have to agree only
    // if there are final queries.
    let finding = decide(machine, calls)?;
    let must_agree = calls.iter().any(|c| c.is_final) && calls.iter().any(|c| !c.is_certain());
    if finding.holds() && must_agree { some_outcome(machine, calls, decide) } else { Ok(finding) }
}

pub(super) fn slow(machine: &mut Machine, calls: &[Call]) -> Searched {
    every(split(calls, |call| call.object), |calls| pipelined(machine, &calls))
}

fn each_process(machine: &mut Machine, calls: &[Call], respect: Respect) -> Searched {
    every(observers(calls), |process| {
        machine.spend(calls.len())?;
        let view = calls.iter().filter_map(|call| call.projected(call.process == process));
        find_order(machine, &view.collect::<Vec<_>>(), respect)
    })
}
