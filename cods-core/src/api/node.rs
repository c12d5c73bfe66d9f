//! A member of a group.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::call::Call;
use super::shared::Shared;
use super::space::Space;
use crate::criterion::Criterion;
use crate::engine::{Condition, Engine};
use crate::error::{Error, Result};
use crate::id::WriterId;
use crate::limits::MAX_VOTERS;
use crate::protocol::{Members, VoterChange};
use crate::status::Status;

/// One member of a group, with its replicas of all the group's objects.
///
/// A `NodeBuilder` starts a real one, and a `Sim` has simulated ones. Clones are the same node. It
/// shuts down when the last clone, space and handle have been dropped. If its runtime ends first, as
/// when `main` returns, the last updates reach its store, and other members only at its next start:
/// await [`shutdown`](Self::shutdown) to hand them over now.
///
/// The methods that wait give [`Error::TimedOut`] at the node's deadline, with whom it could not
/// reach.
///
/// ```
/// use cods::{objects::Counter, prelude::*};
///
/// async fn visit(node: &Node) -> cods::Result<()> {
///     node.space::<CausalConvergence>().connect::<Counter>("visits").add(1).await?;
///     node.flush().await?;                 // it is on this node's disk
///     node.replicated(Members::All).await  // and every member has it
/// }
/// # let sim = Sim::builder().nodes(3).build();
/// # sim.block_on(visit(&sim.node(1))).unwrap();
/// ```
#[derive(Clone)]
pub struct Node {
    pub(crate) shared: Arc<Shared>,
    _owner: Arc<dyn Send + Sync>,
}

/// The program's hold on a node. The driver has none.
struct Owner(Arc<Shared>);

impl Drop for Owner {
    fn drop(&mut self) {
        _ = self.0.with_poll(|engine| engine.pursue(Condition::Shutdown, self.0.deadline));
    }
}

/// The same node, whose spaces and handles keep `companion` alive.
pub fn with_companion(node: &Node, companion: impl Send + Sync + 'static) -> Node {
    Node { shared: node.shared.clone(), _owner: Arc::new((node.clone(), companion)) }
}

impl Node {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        Self { _owner: Arc::new(Owner(shared.clone())), shared }
    }

    /// The space of all objects under the criterion `C`.
    pub fn space<C: Criterion>(&self) -> Space<C> {
        Space::new(self.clone())
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.shared.name
    }

    /// Its present writer id, which is the `author` of its updates. Each start draws a new one.
    ///
    /// # Panics
    ///
    /// Inside an update, a query or a transaction.
    pub fn writer_id(&self) -> WriterId {
        self.inspect(|engine| engine.replica().me())
    }

    /// Its members, connections, lag, log sizes and problems.
    ///
    /// # Panics
    ///
    /// Inside an update, a query or a transaction.
    pub fn status(&self) -> Status {
        self.inspect(Engine::status)
    }

    fn inspect<R>(&self, look: impl FnOnce(&Engine) -> R) -> R {
        self.shared.with(|engine| Ok(look(engine))).unwrap_or_else(|error| panic!("{error}"))
    }

    /// Waits until all earlier updates are on this node's disk. Without a store, it has nothing to
    /// wait for.
    pub fn flush(&self) -> Call<()> {
        self.pursue(self.shared.deadline, |_| Ok(Condition::Flush))
    }

    /// Copies this node's store to a new directory, while calls go on. The copy has all earlier updates, and is
    /// either whole or not there. To restore it, put it in the place of the node's directory.
    ///
    /// It has no deadline once the copying has begun. It gives [`Error::Store`] if the path is taken by anything
    /// but an empty directory, and if the node has no store that can be copied.
    pub fn backup(&self, path: impl AsRef<Path>) -> Call<()> {
        self.pursue(self.shared.deadline, |_| Ok(Condition::Backup(path.as_ref().into())))
    }

    /// Waits until other members have all earlier updates of this node, on their disks if they
    /// have any. On NATS, it waits until the stream has them.
    pub fn replicated(&self, on: Members) -> Call<()> {
        self.pursue(self.shared.deadline, |_| Ok(Condition::Replicated(on)))
    }

    /// Waits until this node has every update that other members had when it was called. After a
    /// restart, that is how to see what happened meanwhile. On NATS, it waits for all that was in the
    /// stream. It gives [`Error::Paused`] if a space cannot apply what it has.
    ///
    /// ```
    /// # use cods::{objects::Counter, prelude::*};
    /// # let sim = Sim::builder().nodes(2).build();
    /// let visits = |node: &Node| node.space::<Causal>().connect::<Counter>("visits");
    /// sim.crash(1);
    /// visits(&sim.node(0)).add(1).now()?;
    /// let node = sim.restart(1)?;
    /// node.caught_up(Members::Reachable).wait()?;
    /// assert_eq!(visits(&node).read().now()?, 1);
    /// # cods::Result::<()>::Ok(())
    /// ```
    pub fn caught_up(&self, with: Members) -> Call<()> {
        self.pursue(self.shared.deadline, |_| Ok(Condition::CaughtUp(with)))
    }

    /// Removes a member that is gone, so that the others can trim again. If it does return, it
    /// joins anew and its unsent updates are applied once.
    ///
    /// A voter stays one: see [`set_voters`](Self::set_voters).
    ///
    /// Evict from one side of a partition only: members that have evicted each other stay apart.
    pub fn evict(&self, name: &str) -> Call<()> {
        self.pursue(self.shared.deadline, |engine| {
            let named = engine.replica().roster().named(name).map(|(id, _)| id);
            match named.filter(|id| *id != engine.replica().me()).collect::<Vec<_>>() {
                members if !members.is_empty() => Ok(Condition::Evict(members)),
                _ if name == self.name() => Err(Error::invalid("a node cannot evict itself: use `leave`")),
                _ => Err(Error::invalid(format!("the group has no member named `{name}`"))),
            }
        })
    }

    /// Makes the members with these names the *voters*: those of which a majority decides the commit
    /// order. Calls go on meanwhile. It works in any group that is not on NATS, also in one that has had
    /// a fixed primary.
    ///
    /// It takes a majority of the present voters and of the new ones, and every voter that is added has
    /// to be running. After [`Error::TimedOut`] the change may still take effect; the status tells.
    ///
    /// ```
    /// let sim = cods::Sim::builder().nodes(3).build();
    /// sim.node(1).set_voters(["n0", "n1", "n2"]).wait()?;
    /// assert_eq!(sim.node(1).status().voters, ["n0", "n1", "n2"]);
    /// # cods::Result::<()>::Ok(())
    /// ```
    pub fn set_voters(&self, names: impl IntoIterator<Item: AsRef<str>>) -> Call<()> {
        self.change_voters(names, false)
    }

    /// As [`set_voters`](Self::set_voters), for when most voters, or the fixed primary, are lost for good.
    /// The members that can be reached go on from the most that any of them has.
    ///
    /// **It can lose acknowledged updates:** those that only the lost voters had. Make sure that those
    /// are stopped, and start every survivor first. A lost voter that returns with more is refused until
    /// it is wiped. If this node hears of a leader, or one of the new voters is not running, this forces
    /// nothing. It waits for at least 15 seconds.
    pub fn recover_voters(&self, names: impl IntoIterator<Item: AsRef<str>>) -> Call<()> {
        self.change_voters(names, true)
    }

    fn change_voters(&self, names: impl IntoIterator<Item: AsRef<str>>, is_forced: bool) -> Call<()> {
        let mut names: Vec<String> = names.into_iter().map(|name| name.as_ref().into()).collect();
        names.sort();
        // A recovery waits for the survivors first, however short the deadline of calls is.
        let patience = self.shared.deadline.max(Duration::from_secs(if is_forced { 15 } else { 0 }));
        self.pursue(patience, |engine| {
            let (replica, voters) = (engine.replica(), engine.status().voters);
            let is_known = |name: &String| {
                replica.roster().holder(name).is_some() || !is_forced && voters.contains(name)
            };
            let fault = if replica.ledger().charter().primary.is_none() {
                "a group on NATS has no voters: its stream decides the commit order".into()
            } else if !(1..=MAX_VOTERS).contains(&names.len()) {
                format!("a group has 1 to {MAX_VOTERS} voters, and not {}", names.len())
            } else if let Some(twice) = names.windows(2).find(|pair| pair[0] == pair[1]) {
                format!("`{}` is named twice", twice[0])
            } else if let Some(name) = names.iter().find(|name| !is_known(name)) {
                format!("the group has no member named `{name}`: let it join first")
            } else {
                return Ok(Condition::Voters(VoterChange { names, is_forced }));
            };
            Err(Error::invalid(fault))
        })
    }

    /// Hands this node's last updates to a member, leaves the group, and stops. A voter keeps its seat:
    /// call [`set_voters`](Self::set_voters) first.
    pub fn leave(&self) -> Call<()> {
        self.pursue(self.shared.deadline, |_| Ok(Condition::Leave))
    }

    /// Flushes, gives connected members a moment to take the last updates, and stops. The node
    /// stays a member. When this returns, its store and its port are free.
    pub fn shutdown(&self) -> Call<()> {
        // A checkpoint of a large state takes longer than a call should.
        self.pursue(self.shared.deadline.max(Duration::from_secs(60)), |_| Ok(Condition::Shutdown))
    }

    pub(crate) fn pursue(
        &self,
        patience: Duration,
        condition: impl FnOnce(&mut Engine) -> Result<Condition>,
    ) -> Call<()> {
        let ticket = self.shared.with_poll(|engine| {
            let condition = condition(engine)?;
            engine.pursue(condition, patience)
        });
        Call::goal(self.shared.metered(ticket), patience)
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Node").field(&self.shared.name).finish()
    }
}
