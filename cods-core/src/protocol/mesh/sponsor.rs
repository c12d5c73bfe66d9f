//! Letting a node in, and closing it again if its join fails.
//!
//! The sponsor adds the newcomer to its roster and then makes the snapshot, so the newcomer has all
//! that anyone may have trimmed.
//!
//! A returning node issues again all that it has of closed writers and the group lacks: its own operations, and
//! those of others that it may have built on. So that none is issued twice, it gets its snapshot only once all
//! other members have reported under a roster that has it, the closed writers are sealed, and the sponsor has what
//! earlier ones have issued again. Two that return at once would each wait for the other's report, so the one
//! with the higher id starts again.
//!
//! A join succeeds only once a member has confirmed the newcomer's greeting, which it sends when its
//! state is on its disk. Until then its sponsor answers for it, since it would hold back stability and
//! trimming for ever. A newcomer that is closed by mistake rejoins, as an evicted member does.

use std::collections::BTreeMap;
use std::time::Duration;

use super::offers::{Asker, Offers};
use super::reach::{Reach, unheard};
use super::timing::ABANDON_AFTER;
use crate::format::Malformed;
use crate::format::group::Member;
use crate::format::message::{Join, Retry, Return};
use crate::format::report::{Report, SpaceReport};
use crate::id::WriterId;
use crate::ledger::compare::{is_sealed, may_lack_reissued, reporter_could_adopt};
use crate::ledger::reports::Reports;
use crate::operation::order::Order;
use crate::replica::paths::RareEvent;
use crate::replica::{MAX_ATTEMPTS, Replica, Scope};

/// How long a returning node may be in the roster without a snapshot.
const LONGEST_TURN: Duration = Duration::from_secs(30);
/// For so long a new member that has not reported is not taken for dead by a namesake.
const GRACE: Duration = Duration::from_secs(5);

/// The asker's record for the roster, or `None` if this node is not the one to answer.
pub(super) fn open(replica: &Replica, asker: WriterId, join: &Join) -> Result<Option<Member>, Malformed> {
    let me = replica.me();
    let member =
        Member { name: join.name.clone(), address: join.address.clone(), ..replica.record(Some(me)) };
    member.check()?;
    join.returning.iter().try_for_each(|returning| returning.report.check())?;
    if join.abandoned.len() > MAX_ATTEMPTS {
        return Err("a request to join names too many ids".into());
    }
    // A copy of this node may name ids that were this node's.
    let mut ids = join
        .abandoned
        .iter()
        .chain([&asker])
        .chain(join.returning.iter().map(|returning| &returning.report.writer));
    Ok((replica.is_member() && replica.roster().is_live(me) && ids.all(|id| *id != me)).then_some(member))
}

/// Adds the asker to the roster, and offers it a snapshot.
pub(super) fn let_in(
    replica: &mut Replica,
    (reach, offers, newcomers): (Reach<'_>, &mut Offers, &Newcomers),
    asker: Asker,
    (member, join): (Member, &Join),
) -> Result<(), (Retry, String)> {
    check_group(replica, reach.reports, asker.id, join)?;
    replica.roster_mut().bar(&join.abandoned);
    let is_new = !replica.roster().knows(asker.id);
    match &join.returning {
        Some(returning) => {
            replica.roster_mut().bar(&[returning.report.writer]);
            close_dead_namesakes(replica, (reach, newcomers), asker.id, &join.name);
            if is_new {
                check_return(replica, reach.reports, (asker.id, &join.name), &returning.report)
                    .map_err(later)?;
                add_returning(replica, (asker.id, member), returning);
            }
            check_return(replica, reach.reports, (asker.id, &join.name), &returning.report)
                .map_err(|reason| (give_way(replica, (reach.reports, newcomers), asker.id), reason))?;
            offers.make_room(asker, replica.now()).map_err(later)?;
        }
        None => {
            check_name(replica, reach, asker.id, &join.name)?;
            offers.make_room(asker, replica.now()).map_err(later)?;
            if is_new {
                replica.roster_mut().replace_by(asker.id, member);
                replica.membership_mut().add_newcomer(asker.id);
            }
        }
    }
    let roster = join.returning.is_some().then(|| replica.roster().digest());
    offers.add(asker, Scope::Shared, roster, replica.now());
    Ok(())
}

fn later(reason: String) -> (Retry, String) {
    (Retry::Later, reason)
}

/// Writers that only it knows have started among the evicted. They are closed, so that they can be sealed too.
fn add_returning(replica: &mut Replica, (asker, member): (WriterId, Member), returning: &Return) {
    let holdings = returning.report.spaces.iter().flat_map(|(_, space)| &space.holdings);
    let writers = holdings.filter(|holding| holding.kept > 0).map(|holding| holding.writer);
    let unknown = Vec::from_iter(writers.filter(|id| *id != asker && !replica.roster().knows(*id)));
    replica.roster_mut().bar(&unknown);
    replica.roster_mut().merge([(asker, Member { generation: returning.generation, ..member })]);
    replica.membership_mut().add_newcomer(asker);
}

/// Closes a returning node that has to wait, if a member with a lower id may be waiting for it. After long it does
/// so anyway, since no joiner that has vanished is dismissed while this one is silent too.
fn give_way(replica: &mut Replica, (reports, newcomers): (&Reports, &Newcomers), asker: WriterId) -> Retry {
    let is_overdue = newcomers.unreported_for(asker, replica.now()) >= LONGEST_TURN;
    if !is_overdue && !replica.others().any(|id| id < asker && reports.get(id).is_none()) {
        return Retry::Later;
    }
    replica.note_rare(RareEvent::ReturnsAtOnce);
    replica.roster_mut().close([asker]);
    Retry::FromStart
}

fn check_group(
    replica: &Replica,
    reports: &Reports,
    asker: WriterId,
    join: &Join,
) -> Result<(), (Retry, String)> {
    let (charter, roster) = (replica.ledger().charter(), replica.roster());
    if join.group != charter.name
        || join.returning.as_ref().is_some_and(|returning| returning.group != charter.id)
    {
        Err((Retry::Never, format!("the member that was asked is in another group, `{}`", charter.name)))
    } else if roster.is_full() {
        Err((Retry::Never, "the group has as many members as it can: evict those that are gone".into()))
    } else if roster.is_closed(asker) {
        Err((Retry::FromStart, "its writer id has been closed".into()))
    } else if reports.get(asker).is_some() {
        // A late copy of a request must not act again for one that is a working member by now.
        Err((Retry::Later, "it is a member already".into()))
    } else {
        Ok(())
    }
}

/// A node that returns from a backup leaves its last run behind as a member that will never
/// report. One that only seems dead rejoins in its turn.
fn close_dead_namesakes(
    replica: &mut Replica,
    (reach, newcomers): (Reach<'_>, &Newcomers),
    asker: WriterId,
    name: &str,
) {
    // A copy of the asker may be returning just now.
    let is_new = |id| reach.reports.get(id).is_none() && newcomers.unreported_for(id, replica.now()) < GRACE;
    let is_dead = |id: &WriterId| {
        ![replica.me(), asker].contains(id) && !reach.may_be_running(replica, *id) && !is_new(*id)
    };
    let dead: Vec<_> = replica.roster().named(name).map(|(id, _)| id).filter(is_dead).collect();
    replica.roster_mut().close(dead);
}

fn check_name(
    replica: &Replica,
    reach: Reach<'_>,
    asker: WriterId,
    name: &str,
) -> Result<(), (Retry, String)> {
    let is_running =
        |id: &WriterId| *id != asker && (*id == replica.me() || reach.may_be_running(replica, *id));
    let Some(id) = replica.roster().named(name).map(|(id, _)| id).find(is_running) else { return Ok(()) };
    let running = format!("a member named `{name}` is running");
    if id == replica.me() {
        return Err((Retry::Never, format!("{running}: give this node another name")));
    }
    let advice = "this node replaces it once it is silent, and otherwise needs another name";
    Err(later(format!("{running}, or was a moment ago: {advice}")))
}

fn check_return(
    replica: &Replica,
    reports: &Reports,
    (asker, name): (WriterId, &str),
    report: &Report,
) -> Result<(), String> {
    let (ledger, roster) = (replica.ledger(), replica.roster());
    let Some(reports) = reports.unanimous(roster, &[replica.me(), asker]) else {
        let missing = replica.others().filter(|id| *id != asker && reports.current(*id, roster).is_none());
        let missing: Vec<_> = missing.map(|id| roster.name_of(id)).filter(|other| other != name).collect();
        return Err(match missing.is_empty() {
            true => format!("it waits a few seconds to see whether an earlier run of `{name}` has ended"),
            false => format!("it needs to hear from {}, or they must be evicted", missing.join(", ")),
        });
    };
    if !ledger.channels().iter().all(|channel| is_sealed(channel, roster, &reports)) {
        return Err("it is still collecting the operations of closed members".into());
    }
    if reports.iter().any(|report| ledger.shared_channels().any(|channel| may_lack_reissued(channel, report)))
    {
        return Err("it is still collecting the operations of a member that has returned".into());
    }
    let is_kept =
        |space: &SpaceReport| ledger.charter().council.is_some() && space.descriptor.order == Order::Commit;
    let lacking = report
        .spaces
        .iter()
        .find(|(id, space)| !is_kept(space) && !reporter_could_adopt(space, ledger.get(*id)));
    lacking.map_or(Ok(()), |(_, space)| {
        let name = &space.descriptor.name;
        Err(format!("in the space `{name}` this node has settled operations that the group lacks; if that lasts, wipe one side"))
    })
}

/// Closes a newcomer, if this node answers for it.
pub(super) fn dismiss(replica: &mut Replica, newcomer: WriterId) {
    if replica.membership().identity().newcomers.contains(&newcomer) && replica.is_member() {
        let name = replica.roster().name_of(newcomer);
        tracing::warn!(node = replica.name(), "`{name}` has failed to join, and is no member");
        replica.membership_mut().release_newcomer(newcomer);
        replica.roster_mut().close([newcomer]);
    }
}

#[derive(Debug, Default)]
pub(super) struct Newcomers {
    /// When each that this node answers for last showed that it is there.
    seen: BTreeMap<WriterId, Duration>,
    /// Since when each member that has not reported has been in the roster.
    unreported: BTreeMap<WriterId, Duration>,
}

impl Newcomers {
    fn unreported_for(&self, member: WriterId, now: Duration) -> Duration {
        self.unreported.get(&member).map_or(Duration::ZERO, |since| now.saturating_sub(*since))
    }

    /// Dismisses those that have been silent for too long.
    pub fn watch(&mut self, replica: &mut Replica, reach: Reach<'_>, offers: &Offers) {
        let is_open = |id: &WriterId| replica.roster().is_live(*id) && reach.reports.get(*id).is_none();
        self.unreported.retain(|id, _| is_open(id));
        replica
            .others()
            .filter(is_open)
            .for_each(|id| _ = self.unreported.entry(id).or_insert(replica.now()));
        let (open, ended): (Vec<_>, Vec<_>) =
            replica.membership().identity().newcomers.iter().copied().partition(is_open);
        ended.into_iter().for_each(|id| replica.membership_mut().release_newcomer(id));
        self.seen.retain(|id, _| open.contains(id));
        // A member that is out of reach may be the one that it has greeted.
        let (hears_all, now) =
            (open.is_empty() || unheard(replica, reach.links).all(|id| open.contains(&id)), replica.now());
        for newcomer in open {
            let seen = self.seen.entry(newcomer).or_insert(now);
            *seen = if hears_all { offers.used_at(newcomer).unwrap_or(*seen).max(*seen) } else { now };
            if now >= *seen + ABANDON_AFTER {
                dismiss(replica, newcomer);
            }
        }
    }
}
