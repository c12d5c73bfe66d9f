//! What snapshots and evictions cost the criteria that they bend.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::{Criterion, Recording};

/// The recording without what they have cost this criterion, if they have cost it anything.
pub(super) fn allowance(recording: &Recording, criterion: Criterion) -> Option<Recording> {
    use Criterion::*;
    match criterion {
        Pipelined => split_at_snapshots(recording),
        WeakCausal => without_displaced_of_others(recording),
        Causal | StrongCausal => {
            let split = split_at_snapshots(recording);
            without_displaced_of_others(split.as_ref().unwrap_or(recording)).or(split)
        }
        StrongUpdate | CausalConvergence => without_displaced(recording),
        _ => None,
    }
}

/// A node that takes over another's state goes on as a new process. Its earlier results came from
/// its own order of the updates, which it has given up.
fn split_at_snapshots(recording: &Recording) -> Option<Recording> {
    let mut loads = BTreeMap::new();
    let mut callers = recording.entries.iter().map(|entry| &entry.caller);
    let any = callers
        .any(|caller| *loads.entry((&caller.node, caller.run)).or_insert(caller.loads) != caller.loads);
    any.then(|| Recording { splits_at_loads: true, ..recording.clone() })
}

/// Forgets the results that came from an update at a place that it then left, because its evicted
/// author issued it again.
fn without_displaced(recording: &Recording) -> Option<Recording> {
    let moved = recording.tree.heaviest(|update| recording.entries[update].reissued);
    recording.forgetting(|_, entry| entry.missed_move(moved[entry.view.index()].max(entry.reissued)))
}

/// As `without_displaced`, for the updates of other nodes only. A member hands on what it has of an
/// evicted node, so these are results of a node that was evicted too.
fn without_displaced_of_others(recording: &Recording) -> Option<Recording> {
    let Recording { entries, tree, .. } = recording;
    let nodes: BTreeSet<_> = entries.iter().map(|entry| &entry.caller.node).collect();
    let moved_for = |node: &Arc<str>| {
        let foreign = |update: usize| Some(&entries[update]).filter(|entry| entry.caller.node != *node);
        tree.heaviest(|update| foreign(update).map_or(0, |entry| entry.reissued))
    };
    let moved: BTreeMap<_, _> = nodes.into_iter().map(|node| (node, moved_for(node))).collect();
    recording.forgetting(|_, entry| entry.missed_move(moved[&entry.caller.node][entry.view.index()]))
}
