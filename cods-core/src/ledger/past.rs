//! Naming a channel's operations in little space, and telling whether another channel has them all.
//!
//! Where operations are in one order, a count names a prefix. Elsewhere they are trimmed only once every member
//! has them. A node can then lack a trimmed one only if it was evicted or restored before the trimming, and has
//! trimmed nothing since: so one that has trimmed as many operations has them all.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::channel::Channel;
use super::inbox::Event;
use super::stream::Stream;
use super::streams::Streams;
use crate::format::retired::Fingerprint;
use crate::format::token::{Past, Rest};
use crate::id::{OpId, WriterId};
use crate::operation::Operation;
use crate::operation::order::Order;

/// Writers that are listed even if they need not be, since that lets a node tell at once that it has theirs.
const LISTED: usize = 16;

/// How a channel's operations reach it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Route {
    Mesh,
    SharedLog,
}

fn is_ordered(channel: &Channel, route: Route) -> bool {
    channel.order() == Order::Commit || route == Route::SharedLog && channel.is_shared()
}

fn retired_count(streams: &Streams) -> u64 {
    streams.unlisted().map_or(0, |unlisted| unlisted.count)
}

/// Commits that wait for the disk may yet be lost.
fn ordered_count(channel: &Channel) -> u64 {
    let committed = channel
        .streams()
        .iter()
        .map(Stream::committed)
        .fold(retired_count(channel.streams()), u64::saturating_add);
    committed.saturating_sub(channel.inbox().undurable().len() as u64)
}

/// The writers with commits that the criterion has not been told of.
fn awaiting_commits(channel: &Channel) -> BTreeSet<WriterId> {
    let inbox = channel.inbox();
    let commits = inbox.unhandled().filter(|event| matches!(event, Event::Committed(_)));
    commits.filter_map(Event::operation).chain(inbox.undurable()).map(Operation::writer).collect()
}

/// The operations of all writers but these.
fn spread(streams: &Streams, lasts: &[OpId]) -> (u64, u64) {
    let part = |writer| {
        let head = streams.head(writer);
        (streams.get(writer).map_or(head, Stream::trimmed), Fingerprint::of_stream(writer, head).sum)
    };
    let add = |one: (u64, u64), other: (u64, u64)| (one.0.wrapping_add(other.0), one.1.wrapping_add(other.1));
    let retired = streams.unlisted().unwrap_or_default();
    let all = streams.iter().map(Stream::writer).map(part).fold((retired.count, retired.sum), add);
    let listed = lasts.iter().map(|last| part(last.writer)).fold((0, 0), add);
    (all.0.wrapping_sub(listed.0), all.1.wrapping_sub(listed.1))
}

/// Leaves out of these, which are the latest first, the writers whose operations a later one's follow.
fn prune(streams: &Streams, lasts: &mut Vec<OpId>) {
    let mut implied = HashMap::<WriterId, u64>::default();
    lasts.retain(|last| {
        if implied.get(&last.writer).is_some_and(|seq| *seq >= last.seq) {
            return false;
        }
        let operations = streams.get(last.writer).into_iter().flat_map(|stream| stream.after(0));
        for operation in operations.take_while(|operation| operation.place().seq <= last.seq).take(LISTED) {
            implied.extend(operation.causes().iter().map(|cause| (cause.writer, cause.seq)));
        }
        true
    });
}

/// The channel's operations, without those that are still `unshown`: so many commits, and all after these.
/// `is_seen` picks the writers whose uncommitted operations count.
pub(crate) fn of(
    channel: &Channel,
    (group, route): (u64, Route),
    (unshown_commits, unshown): (u64, &HashMap<WriterId, u64>),
    is_seen: impl Fn(WriterId) -> bool,
) -> Past {
    let (streams, is_ordered) = (channel.streams(), is_ordered(channel, route));
    // An operation can be trimmed, and its stream retired, while it is still shown as tentative.
    let awaiting = if is_ordered { awaiting_commits(channel) } else { BTreeSet::new() };
    let is_needed = |stream: &Stream| match is_ordered {
        true if unshown_commits > 0 || !channel.inbox().undurable().is_empty() => {
            (stream.kept() > 0 || awaiting.contains(&stream.writer())) && is_seen(stream.writer())
        }
        true => stream.uncommitted() > 0 && is_seen(stream.writer()),
        false => stream.kept() > 0 || unshown.contains_key(&stream.writer()),
    };
    let last_of =
        |writer| OpId { writer, seq: unshown.get(&writer).copied().unwrap_or_else(|| streams.head(writer)) };
    let last = |stream: &Stream| last_of(stream.writer());
    let mut latest_first = Vec::from_iter(streams.iter());
    latest_first.sort_by_key(|stream| std::cmp::Reverse(stream.latest()));
    let (needed, others): (Vec<_>, Vec<_>) = latest_first.into_iter().partition(|stream| is_needed(stream));
    let mut lasts = Vec::from_iter(needed.into_iter().map(last));
    let retired = awaiting.into_iter().filter(|writer| streams.get(*writer).is_none() && is_seen(*writer));
    lasts.extend(retired.map(last_of).filter(|last| last.seq > 0));
    match route {
        _ if lasts.len() <= LISTED => {}
        // They are this node's own, which go to the log in order.
        Route::SharedLog if unshown_commits == 0 => lasts.truncate(1),
        Route::SharedLog | Route::Mesh => prune(streams, &mut lasts),
    }
    let rest = if is_ordered {
        // After a recovery or a restore other operations can fill the places of these, so a count alone will not do.
        if unshown_commits == 0 && channel.inbox().undurable().is_empty() {
            let committed =
                others.into_iter().map(|stream| OpId { seq: stream.committed(), ..stream.last() });
            lasts.extend(committed.filter(|last| last.seq > 0).take(LISTED.saturating_sub(lasts.len())));
        }
        Rest::Ordered(ordered_count(channel).saturating_sub(unshown_commits))
    } else {
        lasts.extend(others.into_iter().map(last).take(LISTED.saturating_sub(lasts.len())));
        let (trimmed, sum) = spread(streams, &lasts);
        Rest::Spread { trimmed, sum }
    };
    Past { group, space: channel.id(), lasts, rest }
}

/// Whether the channel has all the operations. If they `must_be_final`, the listed ones have to be committed.
pub(crate) fn has(channel: &Channel, past: &Past, must_be_final: bool) -> bool {
    let streams = channel.streams();
    let has_rest = || match past.rest {
        Rest::Ordered(count) => ordered_count(channel) >= count,
        Rest::Spread { trimmed, sum } => {
            let ours = spread(streams, &past.lasts);
            ours.0 >= trimmed || ours.1 == sum
        }
    };
    past.lasts.iter().all(|last| if must_be_final { channel.is_final(*last) } else { streams.has(*last) })
        && has_rest()
}

/// Whether the past needs any of the channel's last so many commits.
pub(crate) fn needs_commits(channel: &Channel, past: &Past, last: u64) -> bool {
    matches!(past.rest, Rest::Ordered(count) if ordered_count(channel).saturating_sub(last) < count)
}
