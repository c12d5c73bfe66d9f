//! Causal memory: each read is bound to a write of its value, and every process has an order of
//! all the calls that respects those bonds and gives its own results.
//!
//! A `cas` counts as a read of its old value and a write of its new one.

use foldhash::HashSet;

use super::budget::Stop;
use super::call::{Call, observers, split};
use super::finding::{Finding, Searched, every, some_outcome};
use super::machine::{INITIAL, Machine};
use super::order::find_order;
use super::plan::Respect;
use super::process::pipelined;
use crate::{CallId, Kind};

pub(super) fn causal_memory(machine: &mut Machine, calls: &[Call]) -> Searched {
    match pipelined(machine, calls)? {
        Finding::Holds(_) => some_outcome(machine, calls, bind),
        violated => Ok(violated),
    }
}

/// Tries every choice of bonds. A bond only adds constraints, so a failed choice is not extended.
fn bind(machine: &mut Machine, calls: &[Call]) -> Searched {
    let mut reads = Vec::new();
    for register in split(calls, |call| call.object) {
        reads.extend(sources(machine, &register)?);
    }
    reads.sort_by_key(|(_, writes)| writes.len());
    if let Some((read, _)) = reads.first().filter(|(_, writes)| writes.is_empty()) {
        return Ok(Finding::Violated(vec![*read]));
    }
    let forced = reads.partition_point(|(_, writes)| writes.len() == 1);
    let mut choices = vec![0; forced];
    loop {
        let bonds = reads.iter().zip(&choices).map(|((read, writes), &at)| (writes[at], *read));
        let finding = respects(machine, calls, &bonds.collect::<Vec<_>>())?;
        if finding.holds() {
            if choices.len() == reads.len() {
                return Ok(finding);
            }
            choices.push(0);
            continue;
        }
        loop {
            let Some(at) = choices.pop() else {
                return Ok(Finding::Violated(Vec::new()));
            };
            if at + 1 < reads[choices.len()].1.len() {
                choices.push(at + 1);
                break;
            }
        }
    }
}

/// Other processes' reads stay in each order, hidden, as they carry the bonds' transitivity.
fn respects(machine: &mut Machine, calls: &[Call], bonds: &[(CallId, CallId)]) -> Searched {
    every(observers(calls), |process| {
        let view = calls.iter().map(|&c| if c.process == process { c } else { c.hidden() });
        find_order(machine, &view.collect::<Vec<_>>(), Respect::ProcessOrder(bonds))
    })
}

/// The writes that each read of one register can be bound to, the likeliest first. A read of the
/// initial value needs no bond, and a final one follows every write anyway.
fn sources(machine: &mut Machine, calls: &[Call]) -> Result<Vec<(CallId, Vec<CallId>)>, Stop> {
    // The state that each write leaves. A `cas` has one once its old value has been written.
    let mut written: Vec<(Call, u32)> = Vec::new();
    let mut waiting: Vec<Call> = calls.iter().filter(|call| call.is_update()).copied().collect();
    let mut states = vec![INITIAL];
    let mut tried = HashSet::default();
    while let Some(state) = states.pop() {
        if !tried.insert(state) {
            continue;
        }
        machine.spend(1 + waiting.len())?;
        waiting.retain(|write| {
            let Some(left) = machine.step(state, write) else { return true };
            // Without a result, nothing says that this is the state in which it succeeds.
            let succeeded = write.checked || write.kind == Kind::Overwrite;
            if succeeded || left != state {
                written.push((*write, left));
                states.push(left);
            }
            !succeeded
        });
    }
    let mut reads = Vec::new();
    for read in calls.iter().filter(|call| call.observes() && !call.is_final) {
        if machine.step(INITIAL, read).is_some() {
            continue;
        }
        machine.spend(written.len())?;
        let writes = written.iter().filter(|(_, left)| machine.step(*left, read).is_some());
        let mut writes: Vec<_> = writes.map(|(write, _)| write.id).collect();
        writes.sort_by_key(|write| (*write > read.id, write.0.abs_diff(read.id.0)));
        writes.dedup();
        machine.hold(size_of_val(&writes[..]));
        reads.push((read.id, writes));
    }
    Ok(reads)
}
