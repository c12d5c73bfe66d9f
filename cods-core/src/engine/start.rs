//! What a node starts from: a group that it founds, its store, or nothing.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::recovery::Recovered;
use crate::error::{Error, Result};
use crate::format::consensus::{Council, Epoch, VoterId, VoterRecord};
use crate::format::group::{Charter, Member};
use crate::history::Observer;
use crate::id::WriterId;
use crate::ledger::Ledger;
use crate::limits::{Limits, MAX_VOTERS};
use crate::replica::Membership;

/// How a node gets its group if its store has none.
#[derive(Clone, Debug)]
pub enum Start {
    /// It founds one, and names the primary.
    Found(String),
    /// It founds one together with others, all of which pass the same seed and the same names. So
    /// many of the first are voters; if that is one, it is the primary.
    Together(u64, Vec<String>, usize),
    /// It joins through any peer, or founds a group once so many nodes have met and none has one.
    Cluster(usize),
    /// It joins through any peer.
    Join,
    /// It joins through a shared log, and stores a snapshot there when that has this many bytes.
    SharedLog(u64),
}

/// All that a node starts from.
#[derive(Clone)]
pub struct Config {
    /// The node's name.
    pub name: String,
    /// The group's name.
    pub group: String,
    /// Where other members can reach it.
    pub address: Option<String>,
    /// How it gets its group.
    pub start: Start,
    /// Its limits.
    pub limits: Limits,
    /// How long a call may wait.
    pub deadline: Duration,
    /// How long joining may get no further.
    pub join_patience: Duration,
    /// Writer ids are drawn from it, so it must differ for every start of every node.
    pub seed: u64,
    /// Who records its calls.
    pub observer: Option<Arc<dyn Observer>>,
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("name", &self.name)
            .field("group", &self.group)
            .field("start", &self.start)
            .finish_non_exhaustive()
    }
}

impl Config {
    pub(super) fn validate(&self) -> Result<()> {
        self.limits.validate()?;
        if let Start::Cluster(voters) | Start::Together(.., voters) = self.start
            && !(1..=MAX_VOTERS).contains(&voters)
        {
            return Err(Error::invalid(format!("a group has 1 to {MAX_VOTERS} voters, and not {voters}")));
        }
        [&self.name, &self.group]
            .into_iter()
            .chain(&self.address)
            .try_for_each(|name| self.limits.check_name(name))
    }

    pub(super) fn has_shared_log(&self) -> bool {
        matches!(self.start, Start::SharedLog(_))
    }

    pub(super) fn joins(&self) -> bool {
        matches!(self.start, Start::Join | Start::Cluster(_) | Start::SharedLog(_))
    }
}

/// For a node whose store has nothing.
pub(super) fn afresh(config: &Config, node: Membership, random: &mut fastrand::Rng) -> (Membership, Ledger) {
    let record = node.record(Vec::new(), None);
    let (id, primary, founders) = match &config.start {
        Start::Join | Start::Cluster(_) | Start::SharedLog(_) => {
            return (node, Ledger::new(Charter { name: config.group.clone(), ..Charter::default() }));
        }
        Start::Found(primary) => (random.u64(1..), primary.clone(), vec![(node.me(), record)]),
        Start::Together(seed, names, _) => {
            let mut shared = fastrand::Rng::with_seed(*seed);
            let founder = |name: &String| {
                (WriterId::draw(&mut shared), Member { name: name.clone(), address: None, ..record.clone() })
            };
            let founders = names.iter().map(founder).collect();
            (shared.u64(1..), names.first().cloned().unwrap_or_default(), founders)
        }
    };
    let me = founders.iter().find(|(_, member)| member.name == config.name).map_or(node.me(), |(id, _)| *id);
    let mut ledger =
        Ledger::new(Charter { id, name: config.group.clone(), primary: Some(primary), council: None });
    let mut node = node.founding(me);
    if let Start::Together(.., voters @ 2..) = config.start {
        let seats =
            founders.iter().take(voters).map(|(id, member)| (VoterId(id.0), member.name.clone())).collect();
        let council = Council { epoch: Epoch { number: 1, id: WriterId(id) }, index: 1, seats, awaited: 0 };
        if council.seats.contains_key(&VoterId(me.0)) {
            node.save_voter(VoterRecord::founding(&council, VoterId(me.0)));
        }
        ledger.learn_council(&council);
    }
    ledger.roster_mut().merge(founders);
    tracing::info!(node = config.name, id = %me, "founded the group");
    (node, ledger)
}

/// Goes on as a new writer, the child of the one that wrote the store.
pub(super) fn resume(config: &Config, node: Membership, stored: Recovered) -> Result<(Membership, Ledger)> {
    let Recovered { identity, voter, mut ledger, .. } = stored;
    let (refuse, charter) = (|reason: String| Err(Error::store(reason)), ledger.charter());
    if charter.name != config.group {
        return refuse(format!(
            "it is of another group, `{}`, and this node is to be in `{}`",
            charter.name, config.group
        ));
    }
    if identity.name != config.name {
        return refuse(format!(
            "it is of the node `{}`, and this one is named `{}`",
            identity.name, config.name
        ));
    }
    if charter.primary.is_none() != config.has_shared_log() {
        let (made, now) =
            if config.has_shared_log() { ("between peers", "to NATS") } else { ("on NATS", "off it") };
        return refuse(format!("its group runs {made}, and cannot move {now}: use a new store"));
    }
    let Some(parent) = identity.lineage.last().copied() else {
        return refuse("it is damaged: it names no writer".into());
    };
    tracing::info!(node = identity.name, id = %node.me(), "going on from the store");
    // The record of a run is gone once that is retired, and only the first since a backup can start too early.
    let unchecked =
        ledger.roster().get(parent).filter(|_| identity.is_unchecked && ledger.roster().live().len() > 1);
    let born = unchecked.map_or_else(|| ledger.clocks(), |parent| parent.born.clone());
    let mut node = node.succeeding(identity, voter);
    let has_stream = |id| ledger.channels().iter().any(|channel| channel.streams().get(id).is_some());
    node.prune_lineage(|id| ledger.roster().is_closed(id) && !has_stream(id));
    ledger.change_channels(|channel, _| channel.inherit());
    if !config.joins() {
        node.finish_resuming();
    }
    if !config.has_shared_log() {
        let (record, roster) = (node.record(born, Some(parent)), ledger.roster_mut());
        if roster.is_closed(parent) {
            roster.merge([(node.me(), record.closed())]);
            node.note_earlier_eviction();
        } else {
            roster.close([parent]);
            roster.merge([(node.me(), record)]);
        }
    }
    Ok((node, ledger))
}
