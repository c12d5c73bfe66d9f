//! Starting a node: founding a group, joining one, or going on from a store.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::Engine;
use super::goals::Goals;
use super::logbook::Logbook;
use crate::error::{Error, Result};
use crate::id::WriterId;
use crate::ledger::roster::Member;
use crate::ledger::{Charter, Ledger};
use crate::limits::Limits;
use crate::protocol::Protocol;
use crate::protocol::hub::Hub;
use crate::protocol::mesh::Mesh;
use crate::record::Observer;
use crate::replica::journal::Journal;
use crate::replica::{Identity, Phase, Replica};
use crate::ticket::Clock;

/// How a node gets its group if its store has none.
#[derive(Clone, Debug)]
pub enum Start {
    /// It founds one, and names the primary.
    Found(String),
    /// It founds one together with others, all of which pass the same seed and the same names. The
    /// first is the primary.
    Together(u64, Vec<String>),
    /// It joins through any peer.
    Join,
    /// It joins through a hub, and stores a snapshot there when the log has this many bytes.
    Hub(u64),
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

impl Engine {
    /// `records` are those of the store, if there is one.
    pub fn start(config: Config, clock: Arc<Clock>, records: Option<&[Vec<u8>]>) -> Result<Self> {
        config.limits.validate()?;
        [&config.name, &config.group]
            .into_iter()
            .chain(&config.address)
            .try_for_each(|name| config.limits.check_name(name))?;
        let mut journal = records.map(|_| Journal::default());
        let stored = journal
            .as_mut()
            .zip(records)
            .map(|(journal, records)| journal.recover(records))
            .transpose()?
            .flatten();
        clock.host.crash_memory().inspect(|memory| crate::crashes::count_death(memory, clock.host.program()));
        let mut random = fastrand::Rng::with_seed(config.seed);
        let me = WriterId::draw(&mut random);
        let protocol: Box<dyn Protocol> = match config.start {
            Start::Hub(archive_bytes) => Box::new(Hub::new(config.join_patience, archive_bytes)),
            _ => Box::new(Mesh::new(config.join_patience, random.u64(..1 << 48))),
        };
        let mut replica = Replica {
            me,
            identity: Identity {
                name: config.name.clone(),
                lineage: vec![me],
                generation: 1,
                ..Identity::default()
            },
            address: config.address.clone(),
            phase: Phase::Joining,
            ledger: Ledger {
                charter: Charter { name: config.group.clone(), ..Charter::default() },
                ..Ledger::default()
            },
            stored_shapes: Arc::new(
                stored.as_ref().map(|(_, ledger)| ledger.shapes.clone()).unwrap_or_default(),
            ),
            machines: Vec::new(),
            limits: config.limits.clone(),
            clock,
            random,
            now: Duration::ZERO,
            observer: config.observer.clone(),
            names_causes: !matches!(config.start, Start::Hub(_)),
            fork: None,
            closing: false,
            evictions: Vec::new(),
            needs_checkpoint: false,
            installs: 0,
            unawaited: 0,
            question: 0,
        };
        let is_newcomer = stored.is_none() && matches!(config.start, Start::Join | Start::Hub(_));
        match (stored, &config.start) {
            (Some((identity, ledger)), _) => resume(&mut replica, &config, identity, ledger)?,
            (None, Start::Found(primary)) => {
                let (id, founder) = (replica.random.u64(1..), (me, replica.member(None)));
                found(&mut replica, id, primary, vec![founder]);
            }
            (None, Start::Together(seed, names)) => found_together(&mut replica, *seed, names),
            (None, Start::Join | Start::Hub(_)) => {}
        }
        if journal.is_some() {
            replica.ledger.start_journal();
        }
        replica.pump_all();
        Ok(Self {
            replica,
            protocol,
            journal,
            goals: Goals::default(),
            fresh: Vec::new(),
            gated: VecDeque::new(),
            gated_bytes: 0,
            ticked: true,
            tidied_at: Duration::ZERO,
            explained_at: Duration::ZERO,
            logbook: Logbook::default(),
            poll_requested: true,
            is_newcomer,
        })
    }
}

fn found(replica: &mut Replica, id: u64, primary: &str, founders: Vec<(WriterId, Member)>) {
    (replica.ledger.charter.id, replica.ledger.charter.primary) = (id, Some(primary.into()));
    replica.ledger.roster.merge(founders);
    (replica.phase, replica.needs_checkpoint) = (Phase::Member, true);
    tracing::info!(node = replica.identity.name, id = %replica.me, "founded the group");
}

fn found_together(replica: &mut Replica, seed: u64, names: &[String]) {
    let mut shared = fastrand::Rng::with_seed(seed);
    let founder = |name: &String| {
        (WriterId::draw(&mut shared), Member { name: name.clone(), address: None, ..replica.member(None) })
    };
    let founders: Vec<_> = names.iter().map(founder).collect();
    replica.me = founders
        .iter()
        .find(|(_, member)| member.name == replica.identity.name)
        .map_or(replica.me, |(id, _)| *id);
    replica.identity.lineage = vec![replica.me];
    found(replica, shared.u64(1..), names.first().map_or("", String::as_str), founders);
}

/// Goes on as a new writer, the child of the one that wrote the store.
fn resume(replica: &mut Replica, config: &Config, mut identity: Identity, ledger: Ledger) -> Result<()> {
    let refuse = |reason: String| Err(Error::store(reason));
    let uses_hub = matches!(config.start, Start::Hub(_));
    if ledger.charter.name != config.group {
        return refuse(format!(
            "it is of another group, `{}`, and this node is to be in `{}`",
            ledger.charter.name, config.group
        ));
    }
    if identity.name != config.name {
        return refuse(format!(
            "it is of the node `{}`, and this one is named `{}`",
            identity.name, config.name
        ));
    }
    if ledger.charter.primary.is_none() != uses_hub {
        let (made, now) = if uses_hub { ("between peers", "to NATS") } else { ("on NATS", "off it") };
        return refuse(format!("its group runs {made}, and cannot move {now}: use a new store"));
    }
    if let Some(reason) = replica.shape_conflict(&ledger.shapes) {
        return refuse(reason);
    }
    let Some(parent) = identity.lineage.last().copied().filter(|_| !ledger.roster.is_full()) else {
        return refuse("its group has used up its writer ids: move the data to a new one".into());
    };
    tracing::info!(node = identity.name, id = %replica.me, "going on from the store");
    identity.lineage.push(replica.me);
    let was_closed = ledger.roster.is_closed(parent);
    (replica.identity, replica.ledger) = (identity, ledger);
    replica.ledger.channels.iter_mut().for_each(|channel| channel.inherit());
    replica.phase =
        if matches!(config.start, Start::Join | Start::Hub(_)) { Phase::Resuming } else { Phase::Member };
    if !uses_hub {
        let member = replica.member(Some(parent));
        replica.ledger.roster.close([parent]);
        replica.ledger.roster.merge([(replica.me, if was_closed { member.closed() } else { member })]);
        if was_closed {
            replica.phase = Phase::Rejoining("it had left, or had been evicted".into());
        }
    }
    Ok(())
}
