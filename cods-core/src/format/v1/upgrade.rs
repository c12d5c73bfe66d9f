//! From the structures of format 1 to today's. Whoever takes the result checks it, as it would any.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::structures as old;
use crate::format::batch::Part;
use crate::format::commits::{CommitPoint, CommitRun, StoredCommits};
use crate::format::entry::Entry;
use crate::format::group::{Charter, Identity, Member, MemberRecords, Partial, ReadPosition};
use crate::format::list::OpList;
use crate::format::objects::{Saved, StoredObject};
use crate::format::record::{Delta, SpaceDelta};
use crate::format::report::{Holding, Report, SpaceReport};
use crate::format::run::{self, SpaceRef};
use crate::format::shapes::{Shape, Shapes};
use crate::format::snapshot::{Image, StoredChannel, StoredEvent, StoredLedger, StoredLog, StoredStream};
use crate::format::{self, MAX_COUNT, Malformed, frame};
use crate::id::{OpId, Rank, SpaceId, Timestamp, WriterId};
use crate::operation::order::{Descriptor, Era, Order};
use crate::operation::{Action, Extras, ObjectKey, Operation, Origin, Symbol, Target};
use crate::value::format1::marked;

type Result<T> = std::result::Result<T, Malformed>;

/// The body of a checkpoint.
pub(crate) fn checkpoint(bytes: &[u8]) -> Result<(Identity, StoredLedger)> {
    let (node, group) = format::from_bytes(bytes)?;
    Ok((identity(node), ledger(group)?))
}

pub(crate) fn snapshot(bytes: &[u8]) -> Result<StoredLedger> {
    ledger(format::from_bytes(bytes)?)
}

/// The body of a record after the checkpoint.
pub(crate) fn batch(bytes: &[u8]) -> Result<Delta> {
    let old::Batch { group, position, last_entry, partials: pieces, spaces } = format::from_bytes(bytes)?;
    let changes = |(space, changes): (_, old::Changes<'_>)| {
        let commits = changes.commits.into_iter().map(|(run, primary)| (commit_run(run), writer(primary)));
        let changes = SpaceDelta {
            operations: operations(changes.operations)?,
            commits: commits.collect(),
            promised: changes.promised.map(Timestamp),
            ..SpaceDelta::default()
        };
        Ok((descriptor(space), changes))
    };
    Ok(Delta {
        is_first: false,
        charter: None,
        voter: None,
        group: group.map(|(node, members, types)| (identity(node), roster(members).into(), shapes(types))),
        read: (position, last_entry),
        partials: pieces.map(partials),
        spaces: spaces.into_iter().map(changes).collect::<Result<_>>()?,
    })
}

/// The payload of a batch of updates.
pub(crate) fn parts(bytes: &[u8]) -> Result<Vec<Part>> {
    let parts: old::Parts<'_> = format::from_bytes(bytes)?;
    Ok(parts
        .into_iter()
        .map(|(what, payload)| Part { action: action(what), payload: marked(payload) })
        .collect())
}

/// An operation in a criterion's state.
pub(crate) fn operation_list(bytes: &[u8]) -> Result<OpList> {
    operations(format::from_bytes(bytes)?)
}

/// An entry of a shared log, without its checksum, as frames that mean the same.
pub(crate) fn entry(bytes: &[u8]) -> Result<Vec<Vec<u8>>> {
    let (sender, entry) = old::Entry::read(bytes).map_err(|error| Malformed(error.to_string()))?;
    let sender = writer(sender);
    let message = match entry {
        old::Entry::Run { space, first, clock, items } => {
            return runs(&descriptor(space), OpId { writer: sender, seq: first }, clock, items);
        }
        old::Entry::Message(message) => message,
    };
    let message = match message {
        old::Message::Join { member: record, replaces_namesakes, abandoned } => Entry::Join {
            member: member(record),
            replaces_namesakes,
            abandoned: writers(abandoned),
            log: None,
        },
        old::Message::Close(closed) => Entry::Close(writers(closed)),
        old::Message::Report(said) => Entry::Report(report(said)),
        old::Message::Shapes(types) => Entry::Shapes(shapes(types)),
        // They are digests of another encoding.
        old::Message::Digests { .. } => return Ok(Vec::new()),
        old::Message::Correction(snapshot) => Entry::Correction(snapshot),
        old::Message::Piece { message, index, is_last, bytes } => {
            Entry::Piece { message, index, is_last, bytes }
        }
        old::Message::Question(question) => Entry::Question(question),
    };
    Ok(vec![frame::message(sender, &message)])
}

fn runs(
    space: &Descriptor,
    first: OpId,
    mut clock: u64,
    items: Vec<old::RunItem<'_>>,
) -> Result<Vec<Vec<u8>>> {
    // A frame has an operation's action only where that defines a symbol.
    let (unnamed, mut all) = (Target::new(Action::Barrier), Vec::new());
    for item in items {
        let seq = first.seq.saturating_add(all.len() as u64);
        clock = clock.saturating_add(item.gap);
        if item.gap == 0 || clock > MAX_COUNT || seq > MAX_COUNT {
            return Err("an operation's number or timestamp is out of range".into());
        }
        all.push(Operation {
            place: OpId { seq, ..first },
            timestamp: Timestamp(clock),
            symbol: Symbol { number: item.symbol, defines: item.definition.is_some() },
            target: item.definition.map_or_else(|| unnamed.clone(), |what| Target::new(action(what))),
            payload: marked(item.payload)[..].into(),
            extras: item.extras.map(extras),
        });
    }
    let (mut frames, mut rest) = (Vec::new(), &all[..]);
    while let Some((frame, last)) = run::encode(first.writer, SpaceRef::Described(space), rest.iter()) {
        frames.push(frame);
        rest = &all[(last - first.seq) as usize + 1..];
    }
    Ok(frames)
}

fn ledger(ledger: old::Ledger<'_>) -> Result<StoredLedger> {
    let read = ReadPosition {
        position: ledger.position,
        last_entry: ledger.last_entry,
        partials: partials(ledger.partials),
    };
    Ok(StoredLedger {
        charter: Charter { id: ledger.id, name: ledger.name, primary: ledger.primary, council: None },
        roster: roster(ledger.roster).into(),
        shapes: shapes(ledger.shapes),
        read,
        channels: ledger.channels.into_iter().map(channel).collect::<Result<_>>()?,
    })
}

fn channel(channel: old::Channel<'_>) -> Result<StoredChannel> {
    let stream = |stream: old::Stream<'_>| {
        Ok(StoredStream {
            writer: writer(stream.writer),
            trimmed: stream.trimmed,
            latest: Timestamp(stream.latest),
            committed: stream.committed,
            symbols: stream.symbols.into_iter().map(|symbol| symbol.map(action)).collect(),
            kept: operations(stream.kept)?,
        })
    };
    let event = |event| match event {
        old::Event::Delivered => StoredEvent::Delivered,
        old::Event::Committed => StoredEvent::Committed,
        old::Event::Stable(timestamp) => StoredEvent::Stable(Timestamp(timestamp)),
    };
    Ok(StoredChannel {
        descriptor: descriptor(channel.descriptor),
        streams: channel.streams.into_iter().map(stream).collect::<Result<_>>()?,
        retired: Default::default(),
        clock: Timestamp(channel.clock),
        commits: StoredCommits {
            terms: channel.terms.into_iter().map(point).collect(),
            kept: channel.runs.into_iter().map(|(run, end)| (commit_run(run), end)).collect(),
        },
        reissued: channel.reissued.into_iter().map(|(id, seq)| (writer(id), seq)).collect(),
        promised: Timestamp(channel.promised),
        stable: Timestamp(channel.stable),
        era: era(channel.era),
        voids: Default::default(),
        image: channel.image.map(image).transpose()?,
        events: channel.events.into_iter().map(event).collect(),
        event_operations: operations(channel.event_operations)?,
    })
}

fn image(bytes: &[u8]) -> Result<Image> {
    let image: old::Image<'_> = format::from_bytes(bytes)?;
    let object = |object: old::Object<'_>| {
        let state = object.state.map(|(version, bytes)| (version, marked(bytes).into()));
        let saved = Saved { state, operations: operations(object.operations)?.0 };
        Ok(StoredObject { key: key(object.key), saved, number: Default::default() })
    };
    let log = StoredLog {
        criterion: marked(image.criterion),
        folded: image.folded.into_iter().map(op_id).collect(),
        count: image.count,
        sequence: image.sequence,
        frontier: Rank(Timestamp(image.frontier.0), writer(image.frontier.1)),

        tentative: operations(image.tentative)?,
        held: operations(image.held)?,
    };
    Ok(Image { log, objects: image.objects.into_iter().map(object).collect::<Result<_>>()? })
}

fn operations(list: old::OpList<'_>) -> Result<OpList> {
    let targets: Vec<_> = list.actions.into_iter().map(|what| Target::new(action(what))).collect();
    let operation = |row: old::Row<'_>| {
        let in_range = [row.place.1, row.timestamp].iter().all(|count| (1..=MAX_COUNT).contains(count));
        Ok(Operation {
            place: op_id(row.place),
            timestamp: Timestamp(row.timestamp),
            target: targets
                .get(row.action)
                .filter(|_| in_range)
                .ok_or("an operation is out of range")?
                .clone(),
            symbol: Symbol { number: row.symbol.0, defines: row.symbol.1 },
            payload: marked(row.payload)[..].into(),
            extras: row.extras.map(extras),
        })
    };
    list.rows.into_iter().map(operation).collect()
}

fn report(report: old::Report) -> Report {
    let space = |(id, space): (_, old::SpaceReport)| {
        let holding = |(id, head, kept)| Holding { writer: writer(id), head, kept };
        let space = SpaceReport {
            descriptor: descriptor(space.descriptor),
            clock: Timestamp(space.clock),
            floor: Timestamp(space.floor),
            holdings: space.holdings.into_iter().map(holding).collect(),
            retired: None,
            commits: space.commits.map(|(end, kept)| (point(end), kept)),
            era: space.era.map(era),
            voids: Default::default(),
        };
        (space_id(id), space)
    };
    Report {
        writer: writer(report.writer),
        round: report.round,
        roster: u64::from_be_bytes(report.roster),
        deaf_to: writers(report.deaf_to),
        spaces: report.spaces.into_iter().map(space).collect(),
        ..Report::default()
    }
}

fn identity(node: old::Identity) -> Identity {
    Identity {
        name: node.name,
        lineage: writers(node.lineage),
        attempts: writers(node.attempts),
        generation: node.generation,
        was_primary: node.was_primary,
        newcomers: Vec::new(),
        is_unchecked: false,
    }
}

fn roster(members: old::Roster) -> MemberRecords {
    members.into_iter().map(|(id, record)| (writer(id), member(record))).collect()
}

fn member(member: old::Member) -> Member {
    Member {
        live: member.live,
        born: member.born.into_iter().map(|(space, clock)| (space_id(space), Timestamp(clock))).collect(),
        parent: member.parent.map(writer),
        generation: member.generation,
        name: member.name,
        address: member.address,
    }
}

fn shapes(shapes: old::Shapes<'_>) -> Shapes {
    let shape = |shape: old::Shape<'_>| Shape {
        version: shape.version,
        digest: None,
        initial: shape.initial.map(marked),
    };
    shapes.into_iter().map(|(name, known)| (name.into(), shape(known))).collect()
}

fn partials(partials: old::Partials<'_>) -> BTreeMap<WriterId, Partial> {
    let partial = |(message, pieces, bytes): (_, _, &[u8])| Partial { message, pieces, bytes: bytes.into() };
    partials.into_iter().map(|(sender, pieces)| (writer(sender), partial(pieces))).collect()
}

fn action(action: old::Action) -> Action {
    match action {
        old::Action::Method { object, version, method } => {
            Action::Method { object: key(object), version, method: method.into() }
        }
        old::Action::Transaction(name) => Action::Transaction { name: name.into(), versions: None },
        old::Action::Batch => Action::Batch,
        old::Action::Barrier => Action::Barrier,
    }
}

fn extras(extras: old::Extras) -> Arc<Extras> {
    let after = extras.after.into_iter().map(op_id).collect();
    Arc::new(Extras {
        after,
        time: extras.time,
        origin: extras.origin.map(|id| Origin { id: op_id(id), timestamp: Timestamp::default() }),
    })
}

fn descriptor((name, order): old::Descriptor) -> Descriptor {
    let order = match order {
        old::Order::Local => Order::Local,
        old::Order::Arrival => Order::Arrival,
        old::Order::Timestamp => Order::Timestamp,
        old::Order::Corrected => Order::Corrected,
        old::Order::Commit => Order::Commit,
    };
    Descriptor { name, order }
}

fn key((kind, name): old::ObjectKey) -> ObjectKey {
    ObjectKey { kind: kind.into(), name: name.into() }
}

fn era((departures, leader): old::Era) -> Era {
    Era { departures, leader: writer(leader) }
}

fn point((count, primary): old::Point) -> CommitPoint {
    CommitPoint { count, primary: writer(primary) }
}

fn commit_run((id, operations): old::Run) -> CommitRun {
    CommitRun { writer: writer(id), operations }
}

fn op_id((id, seq): old::OpId) -> OpId {
    OpId { writer: writer(id), seq }
}

fn space_id(id: old::SpaceId) -> SpaceId {
    SpaceId(u32::from_be_bytes(id))
}

fn writer(id: old::WriterId) -> WriterId {
    WriterId(u64::from_be_bytes(id))
}

fn writers(ids: Vec<old::WriterId>) -> Vec<WriterId> {
    ids.into_iter().map(writer).collect()
}
