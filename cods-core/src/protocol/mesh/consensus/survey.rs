//! What the members' reports say about the voters: who leads, who could vote, and what is asked for.

use std::collections::{BTreeMap, VecDeque};

use crate::format::consensus::{Council, Epoch, Position, Seats, Stand, VoterId, Voting, Wish};
use crate::format::report::Report;
use crate::id::{SpaceId, WriterId};
use crate::protocol::mesh::reach::Reach;
use crate::replica::Replica;

/// Ticks by which a member may trail the leader's commits, and count as having caught up.
const TRAIL_TICKS: usize = 25;

/// The leader's counts of commits at its last few ticks.
#[derive(Debug, Default)]
pub(super) struct Trail(VecDeque<Vec<(SpaceId, u64)>>);

impl Trail {
    pub fn note(&mut self, replica: &Replica) {
        self.0.drain(..self.0.len().saturating_sub(TRAIL_TICKS - 1));
        self.0.push_back(
            replica.channels().iter().map(|channel| (channel.id(), channel.commits().count())).collect(),
        );
    }

    fn is_reached_by(&self, report: &Report) -> bool {
        let count = |space| report.space(space).map_or(0, |space| space.committed().count);
        self.0.front().is_some_and(|counts| counts.iter().all(|(space, needed)| count(*space) >= *needed))
    }
}

#[derive(Clone, Copy)]
pub(super) struct Survey<'a> {
    pub replica: &'a Replica,
    pub reach: Reach<'a>,
    pub own: Option<Voting>,
}

impl<'a> Survey<'a> {
    fn council(self) -> Option<&'a Council> {
        self.replica.ledger().charter().council.as_ref()
    }

    /// That of a group with a fixed primary is the default.
    pub fn version(self) -> (Epoch, u64) {
        self.council().map(Council::version).unwrap_or_default()
    }

    /// The reports of the members that may be running.
    fn running(self) -> impl Iterator<Item = &'a Report> {
        self.reach.reports.iter().filter(move |report| self.reach.may_be_running(self.replica, report.writer))
    }

    /// This node and those members, as far as they are in this epoch.
    fn votings(self) -> impl Iterator<Item = (WriterId, Voting)> {
        let others = self.running().filter_map(|report| Some((report.writer, report.voting?)));
        self.own
            .map(|own| (self.replica.me(), own))
            .into_iter()
            .chain(others)
            .filter(move |(_, voting)| voting.epoch == self.version().0)
    }

    /// The leader, with the index of its council.
    pub fn leader(self) -> Option<(WriterId, u64)> {
        let leaders = self.votings().filter_map(|(member, voting)| match voting.stand {
            Stand::Leading { term, council } => Some((term, member, council)),
            Stand::Following | Stand::Leaderless(_) => None,
        });
        leaders.max().map(|(_, member, council)| (member, council))
    }

    pub fn is_running(self, voter: VoterId) -> bool {
        self.votings().any(|(_, voting)| voting.id == voter)
    }

    /// The wishes that are about the present council.
    pub fn wishes(self, own: Option<&'a Wish>) -> impl Iterator<Item = &'a Wish> {
        own.into_iter()
            .chain(self.running().filter_map(|report| report.wish.as_ref()))
            .filter(move |wish| wish.replaces == self.version())
    }

    /// The voter id of the member of this name, if this node hears it and it has caught up.
    fn recruit(self, name: &str, trail: &Trail) -> Option<VoterId> {
        let member = self.replica.roster().holder(name)?;
        let is_fit = member == self.replica.me()
            || self.reach.links.hears(member, self.replica.now())
                && self.reach.reports.get(member).is_some_and(|report| trail.is_reached_by(report));
        self.votings().find(|(other, _)| *other == member && is_fit).map(|(_, voting)| voting.id)
    }

    /// The seats for these names, if every new voter can take its own and most are running. A voter
    /// keeps its seat unless it is gone, and a node of its name is there.
    fn seats<'n>(
        self,
        present: &Seats,
        names: impl Iterator<Item = &'n String>,
        trail: &Trail,
    ) -> Option<Seats> {
        let seat = |name: &String| {
            let held = present.iter().find(|(_, holder)| *holder == name).map(|(id, _)| *id);
            Some((
                held.filter(|id| self.is_running(*id)).or_else(|| self.recruit(name, trail)).or(held)?,
                name.clone(),
            ))
        };
        let seats: Seats = names.map(seat).collect::<Option<_>>()?;
        (2 * seats.keys().filter(|id| self.is_running(**id)).count() > seats.len()).then_some(seats)
    }

    /// The voters that the leader should go to, if there is a reason to.
    pub fn next_seats(self, own_wish: Option<&'a Wish>, trail: &Trail) -> Option<Seats> {
        let Council { seats: present, awaited, .. } = self.council()?;
        let next = if *awaited > present.len() {
            let members: BTreeMap<_, _> =
                self.replica.roster().live_members().map(|(id, member)| (&member.name, id)).collect();
            let recruits = members
                .into_keys()
                .filter(|name| *name != self.replica.name() && self.recruit(name, trail).is_some());
            self.seats(present, present.values().chain(recruits).take(*awaited), trail)
                .filter(|seats| seats.len() == *awaited)
        } else {
            let mut wished =
                self.wishes(own_wish).filter_map(|wish| self.seats(present, wish.names.iter(), trail));
            wished.find(|seats| seats != present).or_else(|| self.seats(present, present.values(), trail))
        };
        next.filter(|seats| seats != present)
    }

    /// Whether this node is the one to start a new epoch: of those that run, it has the most recent log
    /// and all commits, and none hears a leader.
    pub fn is_best_survivor(self) -> bool {
        let last = |voting: Option<Voting>| match voting.filter(|voting| voting.epoch >= self.version().0) {
            Some(Voting { stand: Stand::Leaderless(last), epoch, .. }) if epoch == self.version().0 => {
                Some(last)
            }
            Some(_) => None,
            None => Some(Position::default()),
        };
        let Some(own) = last(self.own).map(|last| (last, self.replica.me())) else { return false };
        self.running().all(|report| {
            self.replica.ledger().has_commits_of(report)
                && last(report.voting).is_some_and(|last| (last, report.writer) < own)
        })
    }

    /// Whether no leader has ever sent an entry to any that runs.
    pub fn has_no_log(self) -> bool {
        self.votings().all(|(_, voting)| voting.stand == Stand::Leaderless(Position::default()))
    }

    /// The names of the voters that run without the store that has their promises.
    pub fn lost_votes(self) -> impl Iterator<Item = &'a String> {
        let is_there = move |name| {
            self.replica
                .roster()
                .holder(name)
                .is_some_and(|member| self.votings().any(|(other, _)| other == member))
        };
        let seats = self.council().into_iter().flat_map(|council| &council.seats);
        seats.filter(move |(id, name)| !self.is_running(**id) && is_there(name)).map(|(_, name)| name)
    }

    /// Why no leader is known. During a change it also takes a majority of the `incoming` voters.
    pub fn explain_vacancy(self, incoming: Option<&Seats>) -> Option<String> {
        let Council { seats, awaited, .. } = self.council()?;
        if *awaited > seats.len() {
            let founder = seats.iter().find(|(id, _)| !self.is_running(**id));
            let absence = founder
                .map(|(_, name)| format!("; its founder `{name}` is out of reach"))
                .unwrap_or_default();
            return Some(format!(
                "the group is being founded, and waits until {awaited} nodes have joined{absence}"
            ));
        }
        self.leader().map_or(Some(()), |_| None)?;
        let describe = |(id, name): (&VoterId, &String)| match self.lost_votes().any(|lost| lost == name) {
            true => Some(format!("`{name}` has lost its vote with its store")),
            false => (!self.is_running(*id)).then(|| format!("`{name}` is out of reach")),
        };
        let lacks_majority =
            |seats: &&Seats| 2 * seats.iter().filter_map(describe).count() >= seats.len().max(1);
        let seats = incoming.filter(lacks_majority).unwrap_or(seats);
        let absent: Vec<_> = seats.iter().filter_map(describe).collect();
        Some(match 2 * absent.len() < seats.len() {
            true => "there is no leader: the voters are electing one".into(),
            false => format!(
                "there is no leader: it takes {} of the {} voters, and {}; bring them back, or if they are lost for good call `recover_voters`",
                seats.len() / 2 + 1,
                seats.len(),
                absent.join(", and ")
            ),
        })
    }
}
