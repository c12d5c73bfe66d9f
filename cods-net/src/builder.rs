//! Configuring and starting a real node.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use cods_core::driver::{Config, Start};
use cods_core::inspect::Observer;
use cods_core::{Error, Limits, Node, Result, Store};

use crate::backend::Direct;
use crate::network::Network;
use crate::system::random;
use crate::{runtime, storage};

pub(crate) const DEFAULT_DEADLINE: Duration = Duration::from_secs(5);
pub(crate) const DEFAULT_JOIN_PATIENCE: Duration = Duration::from_secs(15);

/// Starts a [`Node`] on a real network.
///
/// For machines that all start alike, and survive the loss of any one, use [`cluster`](Self::cluster).
/// Otherwise one node [founds](Self::found) a group, and the others [join](Self::join) through any member.
/// A node with a [store](Self::store) that has run before goes on from it, whichever is called,
/// and needs no peer for that.
///
/// ```
/// use cods::{NodeBuilder, net::Tcp};
///
/// # #[tokio::main] async fn main() -> cods::Result<()> {
/// let tcp = Tcp::listen("127.0.0.1:0").await?;
/// let address = tcp.local_addr();
/// let north = NodeBuilder::new("north").found(tcp).await?;
///
/// let tcp = Tcp::listen("127.0.0.1:0").await?.peer(address);
/// let south = NodeBuilder::new("south").join(tcp).await?;
/// assert_eq!(south.status().members.len(), 2);
/// # Ok(()) }
/// ```
#[must_use]
pub struct NodeBuilder {
    config: Config,
    primary: String,
    join_deadline: Option<Duration>,
    pub(crate) store: Option<Box<dyn Store>>,
}

impl NodeBuilder {
    /// A node with this name. Each member needs its own: one that joins under the name of a member
    /// that is gone replaces it.
    pub fn new(name: impl Into<String>) -> Self {
        let name = name.into();
        let config = Config {
            name: name.clone(),
            group: "cods".into(),
            address: None,
            start: Start::Join,
            limits: Limits::default(),
            deadline: DEFAULT_DEADLINE,
            join_patience: DEFAULT_JOIN_PATIENCE,
            seed: 0,
            observer: None,
        };
        Self { config, primary: name, join_deadline: None, store: None }
    }

    /// The group's name. Peers and stores of another name are refused. Default: `cods`.
    pub fn group(mut self, name: impl Into<String>) -> Self {
        self.config.group = name.into();
        self
    }

    /// The name of the member that is to supply the commit order. It counts only when the group is
    /// founded. Default: the founder.
    pub fn primary(mut self, name: impl Into<String>) -> Self {
        self.primary = name.into();
        self
    }

    /// Where to keep the node's data. Without a store it lives in memory.
    pub fn store(mut self, store: impl Store) -> Self {
        self.store = Some(Box::new(store));
        self
    }

    /// Bounds on what the node accepts and holds.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.config.limits = limits;
        self
    }

    /// How long a call may wait. Default: 5 seconds.
    pub fn deadline(mut self, deadline: Duration) -> Self {
        self.config.deadline = deadline;
        self
    }

    /// How long joining may go without an answer. Default: 15 seconds, and for
    /// [`cluster`](Self::cluster) no limit.
    pub fn join_deadline(mut self, deadline: Duration) -> Self {
        self.join_deadline = Some(deadline);
        self
    }

    /// Records the node's calls, with a `Recorder` of `cods-check`. No other type may be passed.
    pub fn record(mut self, recorder: impl Observer) -> Self {
        self.config.observer = Some(Arc::new(recorder));
        self
    }

    /// Starts the node as the first member of a new group. It needs a tokio runtime.
    ///
    /// # Errors
    ///
    /// If the network or the store cannot be used. The error says why.
    pub async fn found(self, network: impl Network) -> Result<Node> {
        let start = self.founding();
        self.start_on(network, start).await
    }

    /// Starts the node, and returns once a member has let it in. It needs a tokio runtime.
    ///
    /// A node whose store shows that it is a member returns at once, with the state at its last
    /// stop. [`Node::caught_up`] waits for what has happened since.
    ///
    /// # Errors
    ///
    /// As for [`found`](Self::found), and if the group refuses it or no member answers.
    pub async fn join(self, network: impl Network) -> Result<Node> {
        self.start_on(network, Start::Join).await
    }

    /// Starts the node in a group whose commit order a majority of so many *voters* decides. Make this
    /// same call on every machine, at every start, with the addresses of all as peers; its own may be
    /// among them. It needs a tokio runtime.
    ///
    /// A node that has a store goes on from it, and one that finds a member joins. The group is founded
    /// only when `voters` nodes have met that have no data and know of none, and these become the voters.
    /// Until then it waits, and logs for whom. Start fewer than twice that many at first, or two groups
    /// could be founded on the two sides of a partition.
    ///
    /// ```
    /// use cods::{NodeBuilder, net::Tcp};
    ///
    /// # #[tokio::main] async fn main() -> cods::Result<()> {
    /// let listen = || Tcp::listen("127.0.0.1:0");
    /// let (a, b, c) = (listen().await?, listen().await?, listen().await?);
    /// let all = [a.local_addr(), b.local_addr(), c.local_addr()];
    /// let start = |name, tcp| NodeBuilder::new(name).cluster(all.iter().fold(tcp, Tcp::peer), 3);
    /// let (a, _b, _c) = tokio::try_join!(start("a", a), start("b", b), start("c", c))?;
    /// assert_eq!(a.status().voters, ["a", "b", "c"]);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`join`](Self::join), and if `voters` is not from 1 to 15.
    pub async fn cluster(self, network: impl Network, voters: usize) -> Result<Node> {
        self.start_on(network, Start::Cluster(voters)).await
    }

    /// Starts the node as a member of the group of this name on a NATS cluster. The first node
    /// founds the group. It needs a tokio runtime.
    ///
    /// # Errors
    ///
    /// If the servers, the stream or the store cannot be used. The error says what to change.
    #[cfg(feature = "nats")]
    pub async fn nats(mut self, nats: crate::Nats) -> Result<Node> {
        let stored = storage::load(self.store.take()).await?;
        let start = Start::SharedLog(nats.snapshot_after_bytes);
        let has_data = stored.as_ref().is_some_and(|(_, records)| !records.is_empty());
        let backend = crate::nats::Jetstream::connect(nats, &self.config, has_data).await?;
        runtime::launch(self.config(start, None)?, stored, backend).await
    }

    async fn start_on(mut self, mut network: impl Network, start: Start) -> Result<Node> {
        let stored = storage::load(self.store.take()).await?;
        network.start(&self.config.limits).map_err(|cause| Error::network(cause.to_string()))?;
        runtime::launch(self.config(start, network.address())?, stored, Direct(network)).await
    }

    pub(crate) fn founding(&self) -> Start {
        Start::Found(self.primary.clone())
    }

    pub(crate) fn config(&self, start: Start, address: Option<String>) -> Result<Config> {
        let patience = if matches!(start, Start::Cluster(_)) { Duration::MAX } else { DEFAULT_JOIN_PATIENCE };
        Ok(Config {
            join_patience: self.join_deadline.unwrap_or(patience),
            start,
            address,
            seed: random()?,
            ..self.config.clone()
        })
    }
}

impl fmt::Debug for NodeBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let store = self.store.as_ref().map(|store| store.name());
        f.debug_struct("NodeBuilder")
            .field("name", &self.config.name)
            .field("group", &self.config.group)
            .field("store", &store)
            .finish_non_exhaustive()
    }
}
