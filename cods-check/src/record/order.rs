//! The one order of a recording's updates. It is only a proposal, which the verifier judges.

use std::collections::BTreeMap;

use super::entry::Entry;
use crate::Criterion;
use crate::view::Tree;

pub(super) fn propose(entries: &[Entry], tree: &Tree<usize>, criterion: Criterion) -> Vec<usize> {
    let returned = || entries.iter().enumerate().filter(|(_, entry)| entry.has_returned());
    let updates = || returned().filter(|(_, entry)| !entry.op.is_query());
    if criterion == Criterion::Update {
        return match returned().find(|(_, entry)| entry.is_final) {
            Some((_, query)) => tree.updates(query.view),
            None => updates().map(|(index, _)| index).collect(),
        };
    }
    // A topological order of all that the views say, with whatever lies on a cycle at the end.
    let seen = tree.links_within(returned().map(|(_, entry)| entry.view));
    let seen = seen.iter().map(|link| (link.parent, link.update));
    let (mut blockers, mut followers) = (BTreeMap::new(), vec![Vec::new(); entries.len()]);
    for (view, update) in seen.chain(updates().map(|(index, entry)| (entry.view, index))) {
        let count = blockers.entry(update).or_insert(0);
        if let Some(before) = tree.link(view) {
            followers[before.update].push(update);
            *count += 1;
        }
    }
    let mut order: Vec<_> =
        blockers.extract_if(.., |_, count| *count == 0).map(|(update, _)| update).collect();
    let mut done = 0;
    while let Some(&update) = order.get(done) {
        for follower in &followers[update] {
            if blockers.get_mut(follower).is_some_and(|count| std::mem::replace(count, *count - 1) == 1) {
                blockers.remove(follower);
                order.push(*follower);
            }
        }
        done += 1;
    }
    order.extend(blockers.into_keys());
    order
}
