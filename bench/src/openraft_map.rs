//! A map on three openraft nodes in one process. The store holds entries as they are, and the network
//! is a direct call, so openraft serializes nothing.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::{self, Debug};
use std::io;
use std::ops::{Bound, RangeBounds};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use futures_util::{Stream, TryStreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::network::v2::RaftNetworkV2;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::storage::{
    EntryResponder, IOFlushed, LogState, RaftLogReader, RaftLogStorage, RaftSnapshotBuilder, RaftStateMachine,
};
use openraft::type_config::alias::{
    EntryOf, LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf, VoteOf,
};
use openraft::{BasicNode, Config, EntryPayload, RaftNetworkFactory};

#[derive(Clone, Debug)]
pub struct Put(pub String, pub i64);

impl fmt::Display for Put {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Debug::fmt(self, f)
    }
}

openraft::declare_raft_types!(pub Types: D = Put, R = ());

type Raft = openraft::Raft<Types, Store>;
type Map = foldhash::HashMap<String, i64>;

#[derive(Default)]
struct Log {
    vote: Option<VoteOf<Types>>,
    purged: Option<LogIdOf<Types>>,
    entries: VecDeque<EntryOf<Types>>,
}

#[derive(Default)]
struct State {
    applied: Option<LogIdOf<Types>>,
    membership: StoredMembershipOf<Types>,
    map: Map,
    snapshot: Option<SnapshotOf<Types, Map>>,
}

#[derive(Clone, Default)]
pub struct Store(Arc<(Mutex<Log>, Mutex<State>)>);

impl Store {
    fn log(&self) -> MutexGuard<'_, Log> {
        self.0.0.lock().unwrap()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.1.lock().unwrap()
    }

    pub fn get(&self, key: &str) -> Option<i64> {
        self.state().map.get(key).copied()
    }
}

impl Log {
    /// How many entries come before this index.
    fn count_below(&self, index: u64) -> usize {
        let first = self.entries.front().map_or(0, |entry| entry.log_id.index);
        (index.saturating_sub(first) as usize).min(self.entries.len())
    }
}

impl RaftLogReader<Types> for Store {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        let log = self.log();
        let start =
            if let Bound::Included(start) = range.start_bound() { log.count_below(*start) } else { 0 };
        let entries = log.entries.range(start..).skip_while(|entry| !range.contains(&entry.log_id.index));
        Ok(entries.take_while(|entry| range.contains(&entry.log_id.index)).cloned().collect())
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.log().vote)
    }
}

impl RaftLogStorage<Types> for Store {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let log = self.log();
        let last_log_id = log.entries.back().map(|entry| entry.log_id).or(log.purged);
        Ok(LogState { last_purged_log_id: log.purged, last_log_id })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        self.log().vote = Some(*vote);
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>, IntoIter: Send> + Send,
    {
        self.log().entries.extend(entries);
        flushed.io_completed(Ok(()));
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        let mut log = self.log();
        let kept = last.map_or(0, |last| log.count_below(last.index + 1));
        log.entries.truncate(kept);
        Ok(())
    }

    async fn purge(&mut self, last: LogIdOf<Types>) -> io::Result<()> {
        let mut log = self.log();
        let count = log.count_below(last.index + 1);
        log.entries.drain(..count);
        log.purged = Some(last);
        Ok(())
    }
}

impl RaftSnapshotBuilder<Types> for Store {
    type SnapshotData = Map;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Map>> {
        let mut state = self.state();
        let meta =
            SnapshotMetaOf::<Types> { last_log_id: state.applied, last_membership: state.membership.clone() };
        let snapshot = SnapshotOf::<Types, Map> { meta, snapshot: state.map.clone() };
        Ok(state.snapshot.insert(snapshot).clone())
    }
}

impl RaftStateMachine<Types> for Store {
    type SnapshotData = Map;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        let state = self.state();
        Ok((state.applied, state.membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let mut state = self.state();
            state.applied = Some(entry.log_id);
            match entry.payload {
                EntryPayload::Blank => {}
                EntryPayload::Normal(Put(key, value)) => _ = state.map.insert(key, value),
                EntryPayload::Membership(members) => {
                    state.membership = StoredMembershipOf::<Types>::new(state.applied, members)
                }
            }
            responder.into_iter().for_each(|responder| responder.send(()));
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMetaOf<Types>, map: Map) -> io::Result<()> {
        let snapshot = Some(SnapshotOf::<Types, Map> { meta: meta.clone(), snapshot: map.clone() });
        *self.state() =
            State { applied: meta.last_log_id, membership: meta.last_membership.clone(), map, snapshot };
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Map>>> {
        Ok(self.state().snapshot.clone())
    }
}

/// All nodes, and the one that is called.
#[derive(Clone, Default)]
struct Wire(Arc<OnceLock<Vec<Raft>>>, usize);

impl Wire {
    fn target(&self) -> &Raft {
        &self.0.get().expect("nodes talk only once they are initialized")[self.1]
    }
}

impl RaftNetworkFactory<Types> for Wire {
    type Network = Self;

    async fn new_client(&mut self, target: u64, _: &BasicNode) -> Self {
        Self(self.0.clone(), target as usize)
    }
}

impl RaftNetworkV2<Types> for Wire {
    type SnapshotData = Map;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        Ok(self.target().append_entries(request).await.map_err(|cause| Unreachable::new(&cause))?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.target().vote(request).await.map_err(|cause| Unreachable::new(&cause))?)
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, Map>,
        _: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        Ok(self
            .target()
            .install_full_snapshot(vote, snapshot)
            .await
            .map_err(|cause| Unreachable::new(&cause))?)
    }
}

/// Returns the leader, and every node's store.
pub async fn start() -> Result<(Raft, [Store; 3]), Box<dyn std::error::Error>> {
    // A busy machine is to cause no election.
    let config = Config { election_timeout_min: 2000, election_timeout_max: 3000, ..Config::default() };
    let (config, wire, stores) = (Arc::new(config.validate()?), Wire::default(), <[Store; 3]>::default());
    let mut nodes = Vec::new();
    for (id, store) in (0..).zip(&stores) {
        nodes.push(Raft::new(id, config.clone(), wire.clone(), store.clone(), store.clone()).await?);
    }
    let leader = wire.0.get_or_init(|| nodes)[0].clone();
    leader.initialize(BTreeMap::from([0, 1, 2].map(|id| (id, BasicNode::default())))).await?;
    leader.wait(None).current_leader(0, "the first election").await?;
    Ok((leader, stores))
}
