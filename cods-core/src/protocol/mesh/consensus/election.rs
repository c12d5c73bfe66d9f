//! When to stand for election, whom to encourage, and when a leader gives up. Only liveness rests on it.
//!
//! A voter stands only once a majority has said that it hears no leader either, which is Raft's
//! *pre-vote*. So a node that is flapping, deaf or partly connected never unseats a working leader.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use crate::format::consensus::{Position, VoterId};

use crate::limits::MAX_VOTERS;

pub(super) const BEAT: Duration = Duration::from_millis(100);
/// A voter stands by its leader for this long after it last heard it.
const LOYALTY: Duration = Duration::from_millis(1150);
/// In milliseconds: how long it waits for a silent leader, for one whose connection has ended, and for
/// the answers to a pre-vote or a vote.
const AFTER_SILENCE: Range<u64> = 1200..1500;
const AFTER_HANG_UP: Range<u64> = 100..300;
const AFTER_ASKING: Range<u64> = 150..400;
/// A leader that has not heard a majority for this long stops, so that those who hear it can elect another.
const ABDICATE_AFTER: Duration = Duration::from_millis(1300);

#[derive(Debug)]
enum Role {
    /// With when it last heard the leader.
    Following(VoterId, Duration),
    Leaderless,
    /// With those that would vote for it.
    Canvassing(BTreeSet<VoterId>),
    /// With when it was elected, and each follower's last answer.
    Leading(Duration, BTreeMap<VoterId, (Duration, Position)>),
}

/// Its times are those of a clock that stands still while the node does not run.
#[derive(Debug)]
pub(super) struct Election {
    role: Role,
    /// When the next pre-vote or heartbeat is due.
    deadline: Duration,
    round: u64,
    /// Elections since it last knew a leader. Each gets more time, for a slow network.
    attempts: u32,
    /// The last pre-vote of each voter for which it has waited.
    encouraged: BTreeMap<VoterId, u64>,
    random: fastrand::Rng,
}

impl Election {
    pub fn new(first_deadline: Duration, seed: u64) -> Self {
        Self {
            role: Role::Leaderless,
            deadline: first_deadline,
            round: 0,
            attempts: 0,
            encouraged: BTreeMap::new(),
            random: fastrand::Rng::with_seed(seed),
        }
    }

    fn draw(&mut self, millis: Range<u64>) -> Duration {
        Duration::from_millis(self.random.u64(millis))
    }

    pub fn leader(&self) -> Option<VoterId> {
        if let Role::Following(leader, _) = self.role { Some(leader) } else { None }
    }

    pub fn is_leading(&self) -> bool {
        matches!(self.role, Role::Leading(..))
    }

    pub fn is_due(&self, now: Duration) -> bool {
        now >= self.deadline
    }

    pub fn follow(&mut self, leader: VoterId, now: Duration) {
        self.encouraged.clear();
        (self.role, self.attempts, self.deadline) =
            (Role::Following(leader, now), 0, now + self.draw(AFTER_SILENCE));
    }

    /// The leader's connection has ended, or this node is the leader no longer.
    pub fn lose_leader(&mut self, now: Duration) {
        (self.role, self.deadline) = (Role::Leaderless, now + self.draw(AFTER_HANG_UP));
    }

    /// Whether it would let another voter stand.
    pub fn is_free(&self, now: Duration) -> bool {
        match self.role {
            Role::Following(_, heard_at) => now >= heard_at + LOYALTY,
            Role::Leaderless | Role::Canvassing(_) => true,
            Role::Leading(..) => false,
        }
    }

    /// Gives an election time, its own or another voter's.
    pub fn await_election(&mut self, is_own: bool, now: Duration) {
        self.attempts += u32::from(is_own);
        (self.role, self.deadline) =
            (Role::Leaderless, now + self.draw(AFTER_ASKING) * (2 + self.attempts.min(8)) / 2);
    }

    /// Gives another voter's pre-vote time, once: one that hears no answer asks for ever.
    pub fn encourage(&mut self, voter: VoterId, round: u64, now: Duration) {
        if self.encouraged.len() >= MAX_VOTERS {
            self.encouraged.clear();
        }
        if self.encouraged.insert(voter, round) != Some(round) {
            self.await_election(false, now);
        }
    }

    /// Starts a pre-vote, or goes on with one. Gives its number.
    pub fn canvass(&mut self, now: Duration) -> u64 {
        if !matches!(self.role, Role::Canvassing(_)) {
            (self.role, self.round) = (Role::Canvassing(BTreeSet::new()), self.round + 1);
        }
        self.deadline = now + self.draw(AFTER_ASKING);
        self.round
    }

    /// Gives all that would vote for this node, if the answer is to the present pre-vote.
    pub fn note_support(&mut self, from: VoterId, round: u64) -> Option<&BTreeSet<VoterId>> {
        let Role::Canvassing(supporters) = &mut self.role else { return None };
        (round == self.round).then(|| supporters.insert(from)).map(|_| &*supporters)
    }

    pub fn lead(&mut self, now: Duration) {
        (self.role, self.attempts) = (Role::Leading(now, BTreeMap::new()), 0);
    }

    /// The leader has sent something to all.
    pub fn note_beat(&mut self, now: Duration) {
        self.deadline = now + BEAT;
    }

    /// Notes a follower's answer. Returns whether it is news, or the first for a while.
    pub fn note_answer(&mut self, from: VoterId, last: Position, now: Duration) -> bool {
        let Role::Leading(_, answers) = &mut self.role else { return false };
        let is_news = answers.get(&from).is_none_or(|(at, known)| *known != last || now >= *at + BEAT / 2);
        answers.extend(is_news.then_some((from, (now, last))));
        is_news
    }

    /// Whether the leader has heard this follower lately, or has not had time to.
    pub fn is_heard(&self, follower: VoterId, now: Duration) -> bool {
        let Role::Leading(since, answers) = &self.role else { return false };
        now < answers.get(&follower).map_or(*since, |(at, _)| *at) + ABDICATE_AFTER
    }

    /// Where a follower's log ended a moment ago.
    pub fn progress(&self, follower: VoterId, now: Duration) -> Option<Position> {
        let Role::Leading(_, answers) = &self.role else { return None };
        answers.get(&follower).filter(|(at, _)| now < *at + 3 * BEAT).map(|(_, last)| *last)
    }

    pub fn choose<T>(&mut self, among: Vec<T>) -> Option<T> {
        self.random.choice(among)
    }
}
