//! Founding a group among nodes that all start alike.
//!
//! Each pledges itself to the first by name of those that it hears, and one with enough pledges founds
//! the group, which the others then join. A pledge stands until its holder has given its own to another,
//! so no node counts for two founders. Nobody founds while any node that it hears knows of a group.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::links::{Links, send};
use super::timing::SILENCE;
use crate::format::consensus::Candidacy;
use crate::format::group::Charter;
use crate::format::message::Message;
use crate::id::WriterId;
use crate::protocol::Output;
use crate::replica::Replica;

const ANNOUNCE_EVERY: Duration = Duration::from_millis(100);
/// How long connections get to come up, since any may lead to a group.
const SETTLE: Duration = Duration::from_millis(500);
/// A node that has been silent for this long is forgotten, with any pledge to it.
const FORGET_AFTER: Duration = Duration::from_secs(10);
const MAX_CANDIDATES: usize = 512;

#[derive(Debug)]
pub(super) struct Founding {
    voters: usize,
    /// The other nodes of this group's name, and when each was last heard.
    others: BTreeMap<WriterId, (Candidacy, Duration)>,
    pledge: Option<WriterId>,
    /// When it last met a new node, and last announced itself.
    changed_at: Duration,
    announced_at: Option<Duration>,
}

/// What a node that has a group answers.
pub(super) fn veto(replica: &Replica) -> Message<'static> {
    let group = replica.ledger().charter().name.clone();
    Message::Candidacy(Candidacy { group, name: replica.name().into(), voters: 0, pledge: None })
}

/// Whether this node's group is still being founded, and is to give way to another of its name: one that has been
/// founded, or else the one with the higher id.
pub(super) fn yields_to(ours: &Charter, theirs: &Charter) -> bool {
    let rank = |charter: &Charter| (charter.is_formed(), charter.id);
    !ours.is_formed() && ours.name == theirs.name && theirs.id != ours.id && rank(ours) < rank(theirs)
}

impl Founding {
    pub fn new(voters: usize) -> Self {
        Self { voters, others: BTreeMap::new(), pledge: None, changed_at: Duration::ZERO, announced_at: None }
    }

    pub fn voters(&self) -> usize {
        self.voters
    }

    pub fn note(&mut self, replica: &Replica, sender: WriterId, candidacy: Candidacy) {
        if candidacy.group == replica.ledger().charter().name
            && (self.others.len() < MAX_CANDIDATES || self.others.contains_key(&sender))
        {
            // It has started again, and has forgotten its pledges.
            self.others.retain(|id, (known, at)| {
                *id == sender || known.name != candidacy.name || replica.now() < *at + SILENCE
            });
            if self.others.insert(sender, (candidacy, replica.now())).is_none() {
                self.changed_at = replica.now();
            }
        }
    }

    /// Those that would found the same group, and are there.
    fn fellows(&self, now: Duration) -> impl Iterator<Item = (WriterId, &Candidacy)> {
        let heard = self
            .others
            .iter()
            .filter(move |(_, (other, at))| now < *at + SILENCE && other.voters == self.voters);
        heard.map(|(id, (other, _))| (*id, other))
    }

    fn knows_of_group(&self, links: &Links) -> bool {
        links.accepted().next().is_some() || self.others.values().any(|(other, _)| other.pledge.is_none())
    }

    /// Returns whether this node is to found the group now.
    pub fn poll(&mut self, replica: &Replica, links: &Links, out: &mut Vec<Output>) -> bool {
        let (me, now) = (replica.me(), replica.now());
        self.others.retain(|_, (_, at)| now < *at + FORGET_AFTER);
        let stands = |holder: &WriterId| {
            self.others.get(holder).is_some_and(|(other, _)| other.pledge.is_none_or(|its| its == *holder))
        };
        let free = self
            .fellows(now)
            .filter(|(id, other)| other.pledge == Some(*id))
            .map(|(id, other)| (&*other.name, id));
        self.pledge =
            self.pledge.filter(stands).or(free.chain([(replica.name(), me)]).min().map(|(_, id)| id));
        // It passes on only what it knows itself, or two nodes would keep each other from founding.
        let pledge = self.pledge.filter(|_| links.accepted().next().is_none());
        if self.announced_at.is_none_or(|at| now >= at + ANNOUNCE_EVERY) {
            self.announced_at = Some(now);
            let (group, name) = (replica.ledger().charter().name.clone(), replica.name().into());
            let candidacy = Message::Candidacy(Candidacy { group, name, voters: self.voters, pledge });
            out.extend(links.all().map(|link| send(link, me, &candidacy)));
        }
        let pledged =
            self.fellows(now).filter(|(_, other)| other.pledge == Some(me)).map(|(_, other)| &*other.name);
        let names: BTreeSet<_> = pledged.chain([replica.name()]).collect();
        pledge == Some(me)
            && names.len() >= self.voters
            && now >= self.changed_at + SETTLE
            && !self.knows_of_group(links)
    }

    /// Whom it waits for, unless that is a group that it has heard.
    pub fn explain(&self, replica: &Replica, links: &Links) -> Option<String> {
        if let Some((other, _)) = self.others.values().find(|(other, _)| other.pledge.is_none()) {
            return links
                .accepted()
                .next()
                .is_none()
                .then(|| format!("`{}` knows of a group, and no member of that answers yet", other.name));
        }
        let names: BTreeSet<_> =
            self.fellows(replica.now()).map(|(_, other)| &*other.name).chain([replica.name()]).collect();
        let met = Vec::from_iter(names.iter().map(|name| format!("`{name}`"))).join(", ");
        let odd = self.others.values().filter_map(|(other, _)| match other {
            other if other.voters != self.voters => {
                Some(format!("; `{}` asks for {} voters", other.name, other.voters))
            }
            other => (other.name == replica.name())
                .then(|| format!("; another node is named `{}` too", other.name)),
        });
        let wait = format!(
            "founding it takes {} nodes, and {} of them are here ({met}){}",
            self.voters,
            names.len(),
            odd.collect::<String>()
        );
        links.accepted().next().is_none().then_some(wait)
    }
}
