//! Criteria that constrain only final queries: eventual, update, validity.

use super::budget::Stop;
use super::call::{Call, split};
use super::finding::{Finding, Searched, every, some_outcome};
use super::machine::Machine;
use super::order::find_order;
use super::plan::Respect;
use crate::Limit;

pub(super) fn eventual(machine: &mut Machine, calls: &[Call]) -> Searched {
    let agree = machine.some_state_gives(&finals(calls));
    agree.map(Finding::from).ok_or(Stop::Limit(Limit::Specification))
}

pub(super) fn update(machine: &mut Machine, calls: &[Call]) -> Searched {
    let finals = finals(calls);
    if finals.is_empty() {
        return Ok(Finding::Holds(None));
    }
    if machine.some_state_gives(&finals) == Some(false) {
        return Ok(Finding::Violated(Vec::new()));
    }
    let kept: Vec<_> = calls.iter().filter_map(|call| call.projected(call.is_final)).collect();
    find_order(machine, &kept, Respect::ProcessOrder(&[]))
}

pub(super) fn validity(machine: &mut Machine, calls: &[Call]) -> Searched {
    // An order of one object's updates always extends to the other objects' updates.
    every(split(calls, |call| call.object), |calls| {
        let finding = each_final(machine, &calls)?;
        // Different final queries must agree on which uncertain updates took effect.
        let must_agree = distinct_finals(&calls).len() > 1 && calls.iter().any(|c| !c.is_certain());
        if finding.holds() && must_agree {
            return some_outcome(machine, &calls, each_final);
        }
        Ok(finding)
    })
}

fn each_final(machine: &mut Machine, calls: &[Call]) -> Searched {
    every(distinct_finals(calls), |query| {
        let kept = calls.iter().filter_map(|call| call.projected(call.id == query.id));
        find_order(machine, &kept.collect::<Vec<_>>(), Respect::ProcessOrder(&[]))
    })
}

fn finals(calls: &[Call]) -> Vec<Call> {
    calls.iter().filter(|call| call.is_final).copied().collect()
}

fn distinct_finals(calls: &[Call]) -> Vec<Call> {
    split(&finals(calls), |call| call.action).iter().map(|same| same[0]).collect()
}
