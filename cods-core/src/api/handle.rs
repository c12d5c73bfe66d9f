//! What generated handles are made of.

use std::any::Any;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use super::batch::Parts;
use super::call::Call;
use super::changes::Changes;
use super::space::Space;
use crate::criteria::latest::Latest;
use crate::criterion::Criterion;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::operation::Draft;
use crate::replica::{Query, Reading};
use crate::spec::Object;
use crate::spec::kind::Kind;
use crate::spec::sink::{Copier, ResultForm};
use crate::sync::guard::catch;
use crate::value::arguments::Encoder;
use crate::value::payload::Payload;

/// An [`Object`] with its handle type. Only `#[cods::object]` may implement it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a shared object",
    note = "put `#[cods::object]` on its `impl` block, and mend any error that is reported there"
)]
pub trait Connect: Object {
    /// `SharedAccount<C>` for `Account`.
    type Handle<C: Criterion>: Handle<Self, C>;

    #[doc(hidden)]
    fn handle<C: Criterion>(raw: Raw<Self, C>) -> Self::Handle<C>;
}

/// What `#[cods::object]` implements to get [`Connect`]. The compiler names it when blocks in two
/// modules are for one type, so its name states the rule.
pub trait OneObjectBlockPerType: Object {
    /// As in [`Connect`].
    type Handle<C: Criterion>: Handle<Self, C>;

    /// Wraps a raw handle.
    fn handle<C: Criterion>(raw: Raw<Self, C>) -> Self::Handle<C>;
}

#[diagnostic::do_not_recommend]
impl<T: OneObjectBlockPerType> Connect for T {
    type Handle<C: Criterion> = <T as OneObjectBlockPerType>::Handle<C>;

    fn handle<C: Criterion>(raw: Raw<Self, C>) -> Self::Handle<C> {
        <T as OneObjectBlockPerType>::handle(raw)
    }
}

/// The library's own methods on every handle. They are on a trait so that an object's methods may
/// have any name; if one has the same, write `Handle::watch(&handle)`. Only `#[cods::object]` may
/// implement it.
///
/// ```
/// use cods::{objects::Counter, prelude::*};
///
/// let sim = Sim::builder().nodes(2).build();
/// let counter = |node| sim.node(node).space::<PrimaryCommit>().connect::<Counter>("visits");
/// let mut changes = counter(0).watch();
/// counter(1).add(1).now()?;
/// assert_eq!(counter(1).committed().read().now()?, 0); // still tentative
/// sim.block_on(changes.next());
/// assert_eq!(counter(0).read().now()?, 1);
/// # cods::Result::<()>::Ok(())
/// ```
pub trait Handle<T: Object, C: Criterion>: Clone + fmt::Debug + Send + Sync + 'static {
    /// The object's updates inside [`Space::atomically`].
    #[doc(hidden)]
    type Batched<'a>;

    #[doc(hidden)]
    fn __raw(&self) -> &Raw<T, C>;

    #[doc(hidden)]
    fn __batched(parts: Parts<'_>) -> Self::Batched<'_>;

    #[doc(hidden)]
    fn __from_raw(raw: Raw<T, C>) -> Self;

    /// The object's name.
    fn object_name(&self) -> &str {
        &self.__raw().name
    }

    /// A stream that yields whenever queries of the object may give something new. Changes that
    /// come before it is next polled give one item.
    fn watch(&self) -> Changes {
        let (raw, changes) = (self.__raw(), Changes::new());
        let watching = raw.space.node.shared.with(|engine| {
            engine.replica().check_running()?;
            let place = raw.place(engine)?;
            engine.replica_mut().watch(place, raw.reading.side(), changes.signal());
            Ok(())
        });
        if watching.is_ok() { changes } else { changes.closed() }
    }

    /// A handle whose queries and `watch` see only updates that have their final place: under
    /// `PrimaryCommit`, the committed ones. Its updates are ordinary ones.
    #[must_use]
    fn committed(&self) -> Self {
        Self::__from_raw(Raw { reading: Reading::Committed, ..Clone::clone(self.__raw()) })
    }

    /// A handle whose queries wait until they can see every update that was committed before them, and
    /// this node's own earlier ones. Under `PrimaryCommit`, these queries and `settled()` results are
    /// linearizable among themselves, while the object's updates never wait.
    ///
    /// Its queries give [`Error::Invalid`] under a criterion that has no commit order.
    ///
    /// ```
    /// use cods::{objects::Counter, prelude::*};
    ///
    /// let sim = Sim::builder().nodes(3).voters(3).build();
    /// let seats = |node| sim.node(node).space::<PrimaryCommit>().connect::<Counter>("seats");
    /// seats(1).add(1).settled().wait()?;
    /// assert_eq!(seats(2).latest().read().wait()?, 1);
    /// # cods::Result::<()>::Ok(())
    /// ```
    #[must_use]
    fn latest(&self) -> T::Handle<Latest<C>>
    where
        T: Connect,
    {
        let Raw { space, name, kind, place, .. } = Clone::clone(self.__raw());
        T::handle(Raw {
            space: space.into_latest(),
            name,
            kind,
            place,
            reading: Reading::Latest,
            object: PhantomData,
        })
    }

    /// Makes an update's argument from what this node shows of the object, and then the update: one call for an edit
    /// of a [`Text`](crate::objects::Text) or a [`List`](crate::objects::List) by position. If `make` fails,
    /// nothing is sent. It never waits.
    ///
    /// ```
    /// use cods::objects::{Text, TextEdit};
    /// use cods::prelude::*;
    ///
    /// #[derive(Default, Clone, serde::Serialize, serde::Deserialize)]
    /// struct Note { title: String, body: Text }
    ///
    /// #[cods::object]
    /// impl Note {
    ///     #[update(commutes)]
    ///     fn edit_body(&mut self, context: &Context, edit: TextEdit) { self.body.edit(context, &edit); }
    /// }
    ///
    /// # let space = Sim::builder().build().node(0).space::<CausalConvergence>();
    /// let note = space.connect::<Note>("plan");
    /// note.prepare(|note| note.body.insertion(0, "Dear all"), SharedNote::edit_body).now()?;
    /// assert!(note.prepare(|note| note.body.removal(5..9), SharedNote::edit_body).now().is_err());
    /// # cods::Result::<()>::Ok(())
    /// ```
    #[inline]
    fn prepare<A, R: Send + 'static>(
        &self,
        make: impl FnOnce(&T) -> Result<A>,
        update: impl FnOnce(&Self, A) -> Call<R, C>,
    ) -> Call<R, C> {
        let (raw, shared) = (self.__raw(), &self.__raw().space.node.shared);
        let argument = shared.with(|engine| {
            let place = raw.place(engine)?;
            let state: &dyn Any = engine.replica_mut().head(place)?;
            catch(|| make(state.downcast_ref().expect("a space binds each name to one type")))
                .map_err(Error::panicked)?
        });
        shared
            .metered(argument)
            .map_or_else(|error| Call::ready(Err(error)), |argument| update(self, argument))
    }

    /// Calls the method that a value of the object's operation enum stands for.
    fn call(&self, op: T::Op) -> Call<T::Output, C> {
        let (raw, mut method) = (self.__raw(), 0);
        let payload = raw.space.node.shared.encode(|arguments| method = T::encode(&op, arguments));
        if T::METHODS.get(method).is_some_and(|method| method.is_query) {
            raw.query_encoded(method, payload, ResultForm::Wrapped)
        } else {
            raw.update_encoded(method, payload, ResultForm::Wrapped, None)
        }
    }
}

/// A handle without the object's methods.
pub struct Raw<T, C> {
    pub(crate) space: Space<C>,
    pub(crate) name: Arc<str>,
    pub(crate) kind: &'static Kind,
    /// The space's index and the object's slot, unless connecting failed. The name is then the slot's own.
    place: Option<(usize, usize)>,
    reading: Reading,
    object: PhantomData<fn() -> T>,
}

impl<T: Object, C: Criterion> Raw<T, C> {
    pub(crate) fn new(space: Space<C>, name: &str) -> Self {
        let kind = Kind::of::<T>();
        // If this fails, each call tries again and reports why.
        let (place, shared) =
            space.node.shared.with_poll(|engine| space.place(engine, kind, name)).ok().unzip();
        let name = shared.unwrap_or_else(|| name.into());
        Self { space, name, kind, place, reading: Reading::Usual, object: PhantomData }
    }

    /// Without a place of its own, the slot lasts only until the space is next pumped.
    #[inline]
    fn place(&self, engine: &mut Engine) -> Result<(usize, usize)> {
        self.place.map_or_else(|| Ok(self.space.place(engine, self.kind, &self.name)?.0), Ok)
    }

    /// Issues an update.
    #[inline]
    pub fn update<R: Send + 'static>(
        &self,
        method: usize,
        arguments: impl FnOnce(&mut Encoder),
        copier: Copier<R>,
    ) -> Call<R, C> {
        self.update_encoded(method, self.space.node.shared.encode(arguments), ResultForm::Plain, copier)
    }

    #[inline]
    fn update_encoded<R: Send + 'static>(
        &self,
        method: usize,
        payload: Result<Payload>,
        form: ResultForm,
        copier: Copier<R>,
    ) -> Call<R, C> {
        let (shared, mut result) = (&self.space.node.shared, None::<R>);
        let started = payload.and_then(|payload| {
            let time = T::METHODS[method].has_context.then(|| shared.time());
            shared.with_poll(|engine| {
                let (space, slot) = self.place(engine)?;
                let target = engine.replica_mut().method_target((space, slot), self.kind, method);
                let request = self.space.request(space, Some(slot), std::slice::from_ref(&self.kind), form);
                engine.replica_mut().update(
                    request,
                    Draft { target, payload, time, origin: None },
                    &mut result,
                )
            })
        });
        Call::new(shared.metered(started), result, self.space.patience, copier)
    }

    /// Runs a query on the state itself if it need not wait, and encodes it only otherwise.
    #[inline]
    pub fn query<A, R: Send + 'static>(
        &self,
        method: usize,
        arguments: A,
        run: impl FnOnce(&T, A) -> R,
        encode: impl FnOnce(A, &mut Encoder),
    ) -> Call<R, C> {
        let shared = &self.space.node.shared;
        let answer = shared.with(|engine| {
            let place = self.place(engine)?;
            let state = engine
                .replica_mut()
                .read(place, self.reading)?
                .and_then(|state| (&*state as &dyn Any).downcast_ref());
            match state {
                Some(state) => catch(|| run(state, arguments)).map(Ok).map_err(Error::panicked),
                None => Ok(Err(arguments)),
            }
        });
        match shared.metered(answer) {
            Ok(Ok(result)) => Call::ready(Ok(result)),
            Ok(Err(arguments)) => self.query_encoded(
                method,
                shared.encode(|encoder| encode(arguments, encoder)),
                ResultForm::Plain,
            ),
            Err(error) => Call::ready(Err(error)),
        }
    }

    fn query_encoded<R: Send + 'static>(
        &self,
        method: usize,
        payload: Result<Payload>,
        form: ResultForm,
    ) -> Call<R, C> {
        let started = payload.and_then(|payload| {
            self.space.node.shared.with_poll(|engine| {
                let (space, slot) = self.place(engine)?;
                let request = self.space.request(space, Some(slot), std::slice::from_ref(&self.kind), form);
                engine.replica_mut().query(request, Query { slot, reading: self.reading, method }, payload)
            })
        });
        Call::new(self.space.node.shared.metered(started), None, self.space.patience, None)
    }
}

impl<T, C> Clone for Raw<T, C> {
    fn clone(&self) -> Self {
        Self { space: self.space.clone(), name: self.name.clone(), ..*self }
    }
}

impl<T, C> fmt::Debug for Raw<T, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?} on {:?}", self.kind.name, self.name, self.space.node.name())
    }
}
