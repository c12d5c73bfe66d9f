//! A channel beside other members' reports: who lacks what.

use super::channel::Channel;
use super::roster::Roster;
use super::stream::Stream;
use crate::format::report::{Report, SpaceReport};
use crate::id::{OpId, WriterId};
use crate::operation::order::Order;

/// How many of the channel's operations the reporter lacks.
pub(crate) fn lag(report: &Report, channel: &Channel) -> u64 {
    let space = report.space(channel.id());
    let theirs = |stream: &Stream| match space {
        Some(space)
            if space.retired.is_some() && stream.kept() == 0 && space.holding(stream.writer()).is_none() =>
        {
            u64::MAX
        }
        _ => space.map_or(0, |space| space.head(stream.writer())),
    };
    channel.streams().iter().map(|stream| stream.head().saturating_sub(theirs(stream))).sum()
}

/// Whether the reporter has retired operations that the channel lacks.
fn lacks_retired(
    space: &SpaceReport,
    channel: Option<&Channel>,
    is_closed: impl Fn(WriterId) -> bool,
) -> bool {
    let ours = || channel.map_or(0, |channel| channel.streams().missing_from(space, is_closed).count);
    space.retired.is_some_and(|retired| retired.count > ours())
}

/// Whether the reporter has retired just those streams of closed writers of which it has no holding.
fn has_retired_the_rest(space: &SpaceReport, channel: &Channel, roster: &Roster) -> bool {
    space.retired == Some(channel.streams().missing_from(space, |writer| roster.is_closed(writer)))
}

/// Whether the reporter has a writer's operations up to this one.
pub(crate) fn has(report: &Report, (channel, roster): (&Channel, &Roster), last: OpId) -> bool {
    report.space(channel.id()).is_some_and(|space| match space.holding(last.writer) {
        Some(holding) => holding.head >= last.seq,
        None => roster.is_closed(last.writer) && has_retired_the_rest(space, channel, roster),
    })
}

/// Whether the channel has every operation and every commit that the reporter had.
pub(crate) fn covers(channel: &Channel, roster: &Roster, space: &SpaceReport) -> bool {
    !lacks_retired(space, Some(channel), |writer| !roster.is_live(writer))
        && space.committed().count <= channel.commits().count()
        && space.holdings.iter().all(|holding| holding.head <= channel.streams().head(holding.writer))
}

fn commit_count(channel: Option<&Channel>) -> u64 {
    channel.map_or(0, |channel| channel.commits().count())
}

/// Whether the reporter has trimmed something that the channel lacks.
pub(crate) fn has_outrun(space: &SpaceReport, channel: Option<&Channel>, roster: &Roster) -> bool {
    has_trimmed_beyond(space, channel) || lacks_retired(space, channel, |writer| !roster.is_live(writer))
}

fn has_trimmed_beyond(space: &SpaceReport, channel: Option<&Channel>) -> bool {
    let head = |writer| channel.map_or(0, |channel| channel.streams().head(writer));
    space.commits.is_some_and(|(end, kept)| end.count.saturating_sub(kept) > commit_count(channel))
        || space
            .holdings
            .iter()
            .any(|holding| holding.head.saturating_sub(holding.kept) > head(holding.writer))
}

/// Whether the reporter could take over the channel and lose nothing that it cannot add again.
pub(crate) fn reporter_could_adopt(space: &SpaceReport, channel: Option<&Channel>) -> bool {
    !has_trimmed_beyond(space, channel)
        && !lacks_retired(space, channel, |_| true)
        && space.committed().count <= commit_count(channel)
}

/// Whether `theirs` has all of `ours` that cannot be delivered to it again.
pub(crate) fn could_adopt(ours: &Channel, theirs: Option<&Channel>) -> bool {
    ours.is_shared()
        && reporter_could_adopt(&ours.report(0), theirs)
        && theirs.is_none_or(|theirs| {
            theirs.descriptor() == ours.descriptor()
                && theirs.streams().has_retired_of(ours.streams())
                && !theirs.commits().forks_from(ours.commits().terms())
        })
}

/// Whether the channel has every operation of closed writers that will ever count.
///
/// A member that reports under a roster takes nothing more from the writers closed in it, so the
/// most that any of them has is final.
pub(crate) fn is_sealed(channel: &Channel, roster: &Roster, reports: &[&Report]) -> bool {
    let spaces = reports.iter().filter_map(|report| report.space(channel.id()));
    let has_retired =
        spaces.clone().all(|space| space.retired.is_none() || has_retired_the_rest(space, channel, roster));
    let mut closed =
        spaces.flat_map(|space| &space.holdings).filter(|holding| !roster.is_live(holding.writer));
    has_retired && closed.all(|holding| holding.head <= channel.streams().head(holding.writer))
}

/// Whether the reporter may have issued operations again that the channel lacks. They are the first of its stream.
pub(crate) fn may_lack_reissued(channel: &Channel, report: &Report) -> bool {
    let head = channel.streams().head(report.writer);
    let last =
        channel.streams().get(report.writer).and_then(|stream| stream.after(head.saturating_sub(1)).next());
    report.head(channel.id(), report.writer) > head && last.is_none_or(|last| last.origin().is_some())
}

/// Whether all hold the order that this node does, so that no correction is still to come.
pub(crate) fn is_agreed(channel: &Channel, reports: &[&Report]) -> bool {
    let era = |report: &&Report| report.space(channel.id()).and_then(|space| space.era).unwrap_or_default();
    channel.order() != Order::Corrected
        || channel.inbox().is_empty() && reports.iter().map(era).all(|era| era == channel.era())
}
