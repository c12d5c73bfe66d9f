//! The objects under one criterion.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use super::batch::Batch;
use super::call::Call;
use super::changes::Changes;
use super::events::Events;
use super::handle::{Connect, Raw};
use super::node::Node;
use super::token::Token;
use crate::criteria::latest::Latest;
use crate::criterion::Criterion;
use crate::engine::{Condition, Engine};
use crate::error::{Error, Result};
use crate::id::OpId;
use crate::operation::order::Descriptor;
use crate::operation::{Action, Draft, ObjectKey};
use crate::replica::Request;
use crate::spec::Object;
use crate::spec::kind::Kind;
use crate::spec::sink::{Copier, ResultForm};
use crate::spec::transaction::{Definition, Transaction};
use crate::spec::view::View;
use crate::sync::guard::Section;
use crate::value::payload::Payload;

/// All of a group's objects under the criterion `C`.
///
/// The criterion holds for them together, and transactions span them. Different spaces promise
/// nothing jointly.
///
/// ```
/// use cods::{objects::Counter, prelude::*};
///
/// let sim = Sim::builder().build();
/// let space = sim.node(0).space::<Causal>();
/// let (left, right) = (space.connect::<Counter>("left"), space.connect::<Counter>("right"));
/// space.atomically(|batch| {
///     batch.on(&left).add(-1);
///     batch.on(&right).add(1);
/// }).now()?;
/// assert_eq!(right.read().now()?, 1);
/// # cods::Result::<()>::Ok(())
/// ```
pub struct Space<C> {
    pub(crate) node: Node,
    /// Unknown if the space was asked for inside an update, or could not be opened.
    index: Option<usize>,
    pub(crate) patience: Duration,
    criterion: PhantomData<fn() -> C>,
}

impl<C: Criterion> Space<C> {
    pub(crate) fn new(node: Node) -> Self {
        let mut space = Self { patience: node.shared.deadline, node, index: None, criterion: PhantomData };
        space.index = space.node.shared.with(|engine| space.index(engine)).ok();
        space
    }

    pub(crate) fn index(&self, engine: &mut Engine) -> Result<usize> {
        let open = |engine: &mut Engine| {
            engine
                .replica_mut()
                .open(&Descriptor { name: C::name(), order: C::PLAN.order }, || Box::new(C::default()))
        };
        self.index.map_or_else(|| open(engine), Ok)
    }

    /// The space's index and an object's slot, which lasts while the name is held.
    pub(crate) fn place(
        &self,
        engine: &mut Engine,
        kind: &'static Kind,
        name: &str,
    ) -> Result<((usize, usize), Arc<str>)> {
        let space = self.index(engine)?;
        engine.replica_mut().connect(space, kind, name).map(|(slot, name)| ((space, slot), name))
    }

    pub(crate) fn into_latest(self) -> Space<Latest<C>> {
        Space { node: self.node, index: self.index, patience: self.patience, criterion: PhantomData }
    }

    /// A handle to the object of type `T` with this name. That creates nothing: an object *exists* from
    /// its first update until it is [deleted](Self::delete), and otherwise reads as its type's `Default`.
    pub fn connect<T: Connect>(&self, name: &str) -> T::Handle<C> {
        T::handle(Raw::new(self.clone(), name))
    }

    /// Runs a named transaction. It is one event: no call anywhere sees a part of it.
    pub fn run<R: Send + 'static>(&self, transaction: Transaction<R>) -> Call<R, C> {
        let name = transaction.definition.name;
        let payload = Definition::named(name)
            .map_err(Error::invalid)
            .and_then(|_| self.node.shared.check(transaction.arguments));
        // It may call a transaction that takes a `Context`, even if it takes none itself.
        let action = Action::Transaction { name: name.into(), versions: None };
        self.issue(action, payload, true, &[], transaction.copier)
    }

    /// Makes a transaction from what this node shows, and runs it: one call for edits of texts and lists by
    /// position, as [`Handle::prepare`](crate::Handle::prepare) is for an update. If `make` fails, nothing is sent.
    pub fn prepare<R: Send + 'static>(
        &self,
        make: impl FnOnce(&View<'_>) -> Result<Transaction<R>>,
    ) -> Call<R, C> {
        let made = self.node.shared.with(|engine| {
            self.index(engine).and_then(|space| engine.replica_mut().view_now(space, make)?)
        });
        self.node
            .shared
            .metered(made)
            .map_or_else(|error| Call::ready(Err(error)), |transaction| self.run(transaction))
    }

    /// Issues the updates that `fill` makes as one event. They cannot read, and their results are
    /// dropped. If one panics, none has an effect.
    pub fn atomically(&self, fill: impl FnOnce(&mut Batch<C>)) -> Call<(), C> {
        let mut batch = Batch::new(self.node.shared.clone());
        let payload = Section::enter().map(|_section| fill(&mut batch)).and_then(|()| batch.finish());
        self.issue(Action::Batch, payload, batch.has_context(), batch.kinds(), Some(|()| ()))
    }

    /// Deletes an object, and frees its memory and its disk space on every member. It is an update like any
    /// other: one that is ordered after it creates the object anew. Handles and watchers stay valid.
    ///
    /// ```
    /// # use cods::{objects::Counter, prelude::*};
    /// # let space = Sim::builder().build().node(0).space::<CausalConvergence>();
    /// let visits = space.connect::<Counter>("visits");
    /// visits.add(3).now()?;
    /// space.delete::<Counter>("visits").now()?;
    /// assert_eq!((space.exists::<Counter>("visits").now()?, visits.read().now()?), (false, 0));
    /// # cods::Result::<()>::Ok(())
    /// ```
    pub fn delete<T: Object>(&self, name: &str) -> Call<(), C> {
        let (kind, payload) =
            (Kind::of::<T>(), self.node.shared.limits.check_name(name).map(|()| Payload::default()));
        let action = Action::Delete(ObjectKey { kind: kind.name.clone(), name: name.into() });
        self.issue(action, payload, false, &[kind], Some(|()| ()))
    }

    /// Runs one query over any objects of the space. It sees them all at one moment, clones none, and sends no
    /// data. It waits exactly as any query of this criterion does, so the closure has to own what it uses.
    ///
    /// The node does nothing else while the closure runs, and no handle can be used in it.
    ///
    /// ```
    /// # use cods::{objects::Counter, prelude::*};
    /// # let space = Sim::builder().build().node(0).space::<CausalConvergence>();
    /// for (name, amount) in [("north/a", 1), ("north/b", 2), ("south/a", 4)] {
    ///     space.connect::<Counter>(name).add(amount).now()?;
    /// }
    /// let north = space.view(|view| {
    ///     view.names::<Counter>("north/").map(|name| view.get::<Counter>(name).read()).sum::<i64>()
    /// });
    /// assert_eq!(north.now()?, 3);
    /// # cods::Result::<()>::Ok(())
    /// ```
    pub fn view<R: Send + 'static>(&self, look: impl FnOnce(&View<'_>) -> R + Send + 'static) -> Call<R, C> {
        let shared = &self.node.shared;
        let answer = shared.with(|engine| {
            let (space, replica) = (self.index(engine)?, engine.replica_mut());
            if replica.admits_view(space) { replica.view_now(space, look).map(Ok) } else { Ok(Err(look)) }
        });
        let look = match shared.metered(answer) {
            Ok(Ok(result)) => return Call::ready(Ok(result)),
            Ok(Err(look)) => look,
            Err(error) => return Call::ready(Err(error)),
        };
        let started = shared.with_poll(|engine| {
            let request = self.request(self.index(engine)?, None, &[], ResultForm::Plain);
            engine.replica_mut().view(request, Box::new(|view| Box::new(look(view))))
        });
        Call::new(shared.metered(started), None, self.patience, None)
    }

    /// Whether an update has reached the object since it was last deleted. It is a [view](Self::view).
    pub fn exists<T: Object>(&self, name: &str) -> Call<bool, C> {
        let name = name.to_owned();
        self.view(move |view| view.exists::<T>(&name))
    }

    /// The names that start with `prefix`, of the objects of this type that exist, in ascending order. It is a
    /// [view](Self::view).
    pub fn names<T: Object>(&self, prefix: &str) -> Call<Vec<String>, C> {
        let prefix = prefix.to_owned();
        self.view(move |view| view.names::<T>(&prefix).map(Into::into).collect())
    }

    /// A stream that yields whenever queries of any object of this type may give something new, also when one is
    /// created or deleted. Changes that come before it is next polled give one item.
    pub fn watch<T: Object>(&self) -> Changes {
        let changes = Changes::new();
        let watching = self.node.shared.with_poll(|engine| {
            self.index(engine)
                .and_then(|space| engine.replica_mut().watch_type(space, Kind::of::<T>(), changes.signal()))
        });
        if watching.is_ok() { changes } else { changes.closed() }
    }

    /// A stream of what happens to the objects of this type from now on: each update once, when it has its final
    /// place, and in that order. One that panicked, or a transaction that returned `Err`, is left out.
    ///
    /// Where replicas converge without a commit order, a place is final only once every member has been heard
    /// from. To show tentative updates too, use [`watch`](Self::watch).
    ///
    /// It yields [`Missed`](crate::Missed) if its reader is more than
    /// [`Limits::event_bytes`](crate::Limits::event_bytes) behind, or if the node takes over a snapshot.
    ///
    /// ```
    /// use cods::{Effect, objects::{Counter, CounterOp}, prelude::*};
    ///
    /// let sim = Sim::builder().nodes(2).build();
    /// let mut events = sim.node(0).space::<Sequential>().events::<Counter>();
    /// sim.node(1).space::<Sequential>().connect::<Counter>("visits").add(3).wait()?;
    /// let event = sim.block_on(events.next()).expect("the node runs").expect("none was missed");
    /// assert_eq!((&*event.name, event.effect), ("visits", Effect::Update(CounterOp::Add { amount: 3 })));
    /// # cods::Result::<()>::Ok(())
    /// ```
    pub fn events<T: Object>(&self) -> Events<T> {
        let events = Events::new(self.node.shared.limits.event_bytes);
        let subscribed = self.node.shared.with_poll(|engine| {
            self.index(engine)
                .and_then(|space| engine.replica_mut().subscribe(space, Kind::of::<T>(), events.feed()))
        });
        if subscribed.is_ok() { events } else { events.closed() }
    }

    /// Stands for all that this node's calls in this space have seen or done so far.
    ///
    /// # Panics
    ///
    /// Inside an update, a query or a transaction, and if the space cannot be opened.
    pub fn token(&self) -> Token {
        let past =
            self.node.shared.with(|engine| self.index(engine).map(|space| engine.replica().past(space)));
        Token(past.unwrap_or_else(|error| panic!("{error}")))
    }

    /// Waits until this node shows all that the token stands for, which any node that has it can supply. A client
    /// that carries the latest token from call to call reads its own writes, and never sees time go back,
    /// whichever nodes it asks. If this node shows it already, the call is over at once.
    ///
    /// It gives [`Error::Invalid`] at once for a token of another group or space. Updates that were lost with
    /// their node before they reached a disk or another member never come: after [`Error::TimedOut`], go on
    /// without the token.
    pub fn after(&self, token: &Token) -> Call<()> {
        let is_shown = self.node.shared.with(|engine| {
            let (space, replica) = (self.index(engine)?, engine.replica_mut());
            replica.check_running().and_then(|()| replica.check_past(space, &token.0))?;
            replica.check_readable(space)?;
            Ok(replica.shows_past(space, &token.0))
        });
        match self.node.shared.metered(is_shown) {
            Ok(false) => self.node.pursue(self.patience, |engine| {
                Ok(Condition::After(self.index(engine)?, token.0.clone().into()))
            }),
            over => Call::ready(over.map(drop)),
        }
    }

    fn issue<R: Send + 'static>(
        &self,
        action: Action,
        payload: Result<Payload>,
        has_context: bool,
        kinds: &[&'static Kind],
        copier: Copier<R>,
    ) -> Call<R, C> {
        let mut result = None::<R>;
        let started = payload.and_then(|payload| {
            let time = has_context.then(|| self.node.shared.time());
            self.node.shared.with_poll(|engine| {
                let space = self.index(engine)?;
                let target = engine.replica_mut().spanning_target(space, action, kinds)?;
                engine.replica_mut().update(
                    self.request(space, None, kinds, ResultForm::Plain),
                    Draft { target, payload, time, origin: None },
                    &mut result,
                )
            })
        });
        Call::new(self.node.shared.metered(started), result, self.patience, copier)
    }

    pub(crate) fn request<'a>(
        &self,
        space: usize,
        slot: Option<usize>,
        kinds: &'a [&'static Kind],
        form: ResultForm,
    ) -> Request<'a> {
        Request { space, slot, kinds, form, patience: self.patience }
    }

    /// Waits until an operation of this space has its final place, which is how a caller learns
    /// the end of an [`Error::Unknown`]. Any member can ask, also after a restart.
    /// Ask the space of the failed call: in another, the same id names another operation.
    ///
    /// At the deadline it gives `Unknown` again. An operation that was lost with its node, before
    /// it reached a disk or another member, stays unknown. One that has been
    /// [voided](Self::void) gives [`Error::Aborted`].
    pub fn outcome(&self, id: OpId) -> Call<()> {
        self.node.pursue(self.patience, |engine| Ok(Condition::Outcome(self.index(engine)?, id)))
    }

    /// Makes an operation void on every member: it keeps its place in the order, and has no effect.
    /// That is for one at which the space is paused, because it keeps killing the process. Its id is in
    /// the node's problems and in [`SpaceStatus::paused_at`](crate::SpaceStatus::paused_at).
    ///
    /// Where replicas converge, every member has to agree, so bring back or evict those that are away.
    /// The request outlasts its deadline and restarts, and cannot be taken back. It gives
    /// [`Error::Refused`] if a member has already applied the operation.
    ///
    /// ```
    /// use cods::prelude::*;
    ///
    /// async fn unblock(node: &Node) -> cods::Result<()> {
    ///     let status = node.status();
    ///     let space = status.spaces.iter().find(|space| space.name == Linearizable::name());
    ///     match space.and_then(|space| space.paused_at) {
    ///         Some(id) => node.space::<Linearizable>().void(id).await,
    ///         None => Ok(()),
    ///     }
    /// }
    /// # let sim = Sim::builder().build();
    /// # sim.block_on(unblock(&sim.node(0))).unwrap();
    /// ```
    pub fn void(&self, id: OpId) -> Call<()> {
        self.node.pursue(self.patience, |engine| {
            let space = self.index(engine)?;
            engine.replica_mut().void(space, id).map(|()| Condition::Void(space, id))
        })
    }

    /// Runs an operation once more that has been killing this node's process, as after giving the
    /// machine more memory. A changed program does that by itself.
    pub fn retry(&self, id: OpId) -> Call<()> {
        let retry =
            |engine: &mut Engine| self.index(engine).and_then(|space| engine.replica_mut().retry(space, id));
        Call::ready(self.node.shared.with_poll(retry))
    }

    /// The same space with another deadline for its calls, and for those of handles made from it.
    #[must_use]
    pub fn with_deadline(&self, deadline: Duration) -> Self {
        Self { patience: deadline, ..self.clone() }
    }
}

impl<C> Clone for Space<C> {
    fn clone(&self) -> Self {
        Self { node: self.node.clone(), ..*self }
    }
}

impl<C: Criterion> fmt::Debug for Space<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Space").field("node", &self.node.name()).field("criterion", &C::name()).finish()
    }
}
