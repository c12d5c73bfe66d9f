//! A node's status as metrics. `docs/operations.md` lists them all.

use std::collections::BTreeSet;

use crate::host::meter::{Meter, Sample};
use crate::status::Status;

/// It remembers the labels that it has used, to set those of what is gone to zero.
#[derive(Default)]
pub(super) struct Gauges {
    members: BTreeSet<String>,
    problems: BTreeSet<String>,
}

impl Gauges {
    pub fn publish(&mut self, meter: &Meter, status: &Status) {
        let level = |count: usize| Sample::Level(count as f64);
        let leads = status.members.iter().any(|member| member.this_node && member.primary);
        meter.note("cods_members", &[], level(status.members.len()));
        meter.note("cods_connections", &[], level(status.connections));
        meter.note("cods_leading", &[], level(leads.into()));
        meter.note("cods_snapshots_total", &[], Sample::Total(status.snapshots));
        for space in &status.spaces {
            let labels = &[("space", &*space.name)];
            meter.note("cods_objects", labels, level(space.objects));
            meter.note("cods_tentative_operations", labels, level(space.tentative));
            meter.note("cods_uncommitted_operations", labels, level(space.uncommitted as usize));
            meter.note("cods_backlog_bytes", labels, level(space.backlog_bytes));
            meter.note("cods_replayed_operations_total", labels, Sample::Total(space.replayed));
        }

        let lags =
            Vec::from_iter(status.members.iter().filter_map(|member| Some((&member.name, member.lag?))));
        let known =
            std::mem::replace(&mut self.members, lags.iter().map(|(name, _)| (*name).clone()).collect());
        for (name, lag) in known.difference(&self.members).map(|name| (name, 0)).chain(lags) {
            meter.note("cods_member_lag_operations", &[("member", name)], level(lag as usize));
        }

        let problems = Vec::from_iter(status.problems.iter().map(|problem| format!("{:?}", problem.kind)));
        self.problems.extend(problems.iter().cloned());
        for kind in &self.problems {
            meter.note(
                "cods_problems",
                &[("kind", kind)],
                level(problems.iter().filter(|other| *other == kind).count()),
            );
        }
    }
}
