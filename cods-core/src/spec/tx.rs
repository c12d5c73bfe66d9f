//! A transaction's access to the objects of its space.

use std::any::Any;
use std::cell::RefCell;
use std::fmt;

use elsa::FrozenVec;
use foldhash::HashMap;

use super::Object;
use super::context::Context;
use super::kind::{Kind, State};
use super::run::{Author, Failure};
use super::sink::ResultSink;
use super::transaction::{Conclusion, Transaction};
use crate::operation::{Action, ObjectKey};
use crate::value::arguments::Decoder;

/// Transactions that call each other deeper than this fail, before the stack does.
const MAX_NESTING: usize = 64;

/// Holds objects, and lends them to one transaction at a time.
pub(crate) trait ObjectSource {
    /// The type that has this name, if the program has used or registered one.
    fn kind_named(&mut self, name: &str) -> Option<&'static Kind>;
    /// A number for the object. An error is how the transaction ends.
    fn find(&mut self, kind: &'static Kind, name: &str) -> Result<usize, Failure>;
    /// A number for an object whose type is not known.
    fn find_dormant(&mut self, key: &ObjectKey) -> usize;
    /// The state of an object that does not exist.
    fn initial(&mut self, kind: &'static Kind) -> Result<Box<dyn State>, String>;

    /// That state as the author of an operation had it, if this program's is another.
    fn older_initial(
        &mut self,
        kind: &'static Kind,
        author: Author,
    ) -> Result<Option<Box<dyn State>>, Failure>;

    /// Also says whether the object exists.
    fn lend(&mut self, object: usize) -> (Box<dyn State>, bool);

    fn take_back(&mut self, object: usize, state: Box<dyn State>, exists: bool);
}

/// How a transaction used an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Touch {
    pub object: usize,
    pub wrote: bool,
    /// The object exists afterwards.
    pub exists: bool,
}

/// The states to put back if a transaction fails, by position among the borrowed objects.
/// Each says whether its object existed.
type Savepoint = HashMap<usize, (Box<dyn State>, bool)>;

struct Borrowed<'a> {
    source: &'a mut dyn ObjectSource,
    action: &'a Action,
    /// `None` is a stand-in for an object that cannot be interpreted.
    touches: Vec<Option<Touch>>,
    exists: Vec<bool>,
    positions: HashMap<usize, usize>,
    obstacle: Option<Failure>,
    /// The positions that have been given an older version's `Default`.
    older: Vec<(usize, &'static Kind)>,
}

impl Borrowed<'_> {
    /// Who has issued a named transaction, as far as this type goes. The updates of a batch tell that themselves.
    fn author(&self, kind: &Kind) -> Result<Option<Author>, Failure> {
        let Action::Transaction { versions, .. } = self.action else { return Ok(None) };
        let Some(versions) = versions else { return Ok(Some(Author::Format1(None))) };
        match versions.get(&kind.name) {
            Some(version) if version > kind.version => Err(Failure::Uninterpretable(format!(
                "{} uses version {version} of `{}`, and this program has {}: upgrade it",
                self.action, kind.name, kind.version
            ))),
            version => Ok(version.map(Author::Version)),
        }
    }

    /// What the object at this position reads as while it does not exist, unless that is this program's `Default`.
    fn older_initial(
        &mut self,
        position: usize,
        kind: &'static Kind,
        author: Option<Author>,
    ) -> Result<Option<Box<dyn State>>, Failure> {
        let Some(author) = author else { return Ok(None) };
        Ok(self.source.older_initial(kind, author)?.inspect(|_| self.older.push((position, kind))))
    }

    /// Gives an object's position, and its state if it is borrowed for the first time.
    fn borrow(
        &mut self,
        kind: &'static Kind,
        name: &str,
    ) -> Result<(usize, Option<Box<dyn State>>), Failure> {
        let object = self.source.find(kind, name)?;
        if let Some(position) = self.positions.get(&object) {
            return Ok((*position, None));
        }
        let (author, position) = (self.author(kind)?, self.touches.len());
        let (mut state, exists) = self.source.lend(object);
        match self.older_initial(position, kind, author.filter(|_| !exists)) {
            Ok(older) => state = older.unwrap_or(state),
            Err(obstacle) => _ = self.obstacle.get_or_insert(obstacle),
        }
        self.positions.insert(object, position);
        self.touches.push(Some(Touch { object, wrote: false, exists }));
        self.exists.push(exists);
        Ok((position, Some(state)))
    }
}

/// The objects of a space, as a named transaction sees them.
///
/// ```
/// # use cods::{Tx, objects::Counter};
/// #[cods::transaction]
/// fn take(tx: &mut Tx, from: &str, amount: i64) -> Result<i64, String> {
///     let counter = tx.get_mut::<Counter>(from);
///     counter.add(-amount);
///     match counter.read() {
///         ..0 => Err("not enough".into()), // undoes the `add`
///         left => Ok(left),
///     }
/// }
/// ```
pub struct Tx<'a> {
    borrowed: RefCell<Borrowed<'a>>,
    states: FrozenVec<Box<dyn State>>,
    savepoints: Vec<Savepoint>,
    context: &'a Context,
    nesting: usize,
    /// The operation is of format 1, and has to run as it did then.
    is_format_1: bool,
    pub(crate) lost_field: Option<String>,
}

impl<'a> Tx<'a> {
    /// An object to read.
    pub fn get<T: Object>(&self, name: &str) -> &T {
        let position = self.borrow(Kind::of::<T>(), name);
        let state: &dyn Any = &self.states[position];
        state.downcast_ref().expect("a space binds each name to one type")
    }

    /// An object to change. It exists from now on.
    pub fn get_mut<T: Object>(&mut self, name: &str) -> &mut T {
        let (position, _) = self.begin_change(Kind::of::<T>(), name);
        let state: &mut dyn Any = &mut *self.states.as_mut()[position];
        state.downcast_mut().expect("a space binds each name to one type")
    }

    /// Whether an update has reached the object since it was last deleted.
    pub fn exists<T: Object>(&self, name: &str) -> bool {
        let position = self.borrow(Kind::of::<T>(), name);
        self.borrowed.borrow().exists[position]
    }

    /// Deletes an object, which then reads as its type's `Default`.
    ///
    /// ```
    /// # use cods::{Tx, objects::Counter};
    /// #[cods::transaction]
    /// fn close(tx: &mut Tx, account: &str) -> Option<i64> {
    ///     let balance = tx.exists::<Counter>(account).then(|| tx.get::<Counter>(account).read());
    ///     tx.delete::<Counter>(account);
    ///     balance
    /// }
    /// ```
    pub fn delete<T: Object>(&mut self, name: &str) {
        self.delete_any(Kind::of::<T>(), name);
    }

    /// Runs another transaction as part of this one. If that returns `Err`, its own effects are
    /// undone, and this one decides how to go on.
    ///
    /// # Panics
    ///
    /// If an argument does not survive serialization, or calls nest more than 64 deep. As with any panic, the
    /// whole transaction then has no effect.
    pub fn run<R: 'static>(&mut self, transaction: Transaction<R>) -> R {
        let name = transaction.definition.name;
        assert!(self.nesting < MAX_NESTING, "transactions nest more than {MAX_NESTING} deep, at `{name}`");
        let arguments = transaction.arguments;
        let payload = if self.is_format_1 { arguments.readable() } else { arguments.faithful() };
        let payload = payload.unwrap_or_else(|fault| panic!("an argument of `{name}` {fault}"));
        if transaction.can_fail {
            self.savepoints.push(Savepoint::default());
        }
        let mut result = None::<R>;
        let mut sink = ResultSink { slot: Some(&mut result), ..ResultSink::default() };
        self.nesting += 1;
        let conclusion =
            (transaction.definition.body)(self, &mut Decoder::trusting(&payload), self.context, &mut sink);
        self.nesting -= 1;
        let conclusion = conclusion
            .unwrap_or_else(|cause| panic!("an argument of `{name}` cannot be decoded: {}", cause.0));
        if transaction.can_fail {
            self.close_savepoint(conclusion);
        }
        result.expect("a transaction that has run has returned")
    }

    /// With `undoable`, objects are copied before they are changed.
    pub(crate) fn new(
        source: &'a mut dyn ObjectSource,
        (action, payload): (&'a Action, &[u8]),
        context: &'a Context,
        undoable: bool,
    ) -> Self {
        let borrowed = Borrowed {
            source,
            action,
            touches: Vec::new(),
            exists: Vec::new(),
            positions: HashMap::default(),
            obstacle: None,
            older: Vec::new(),
        };
        Self {
            borrowed: RefCell::new(borrowed),
            states: FrozenVec::new(),
            savepoints: if undoable { vec![Savepoint::default()] } else { Vec::new() },
            context,
            nesting: 0,
            is_format_1: crate::value::format1::unmarked(payload).is_some(),
            lost_field: None,
        }
    }

    pub(crate) fn source(&mut self) -> &mut dyn ObjectSource {
        self.borrowed.get_mut().source
    }

    fn borrow(&self, kind: &'static Kind, name: &str) -> usize {
        let borrowed = &mut *self.borrowed.borrow_mut();
        // The run is void. A stand-in lets it end without unwinding.
        let (position, state) = borrowed.borrow(kind, name).unwrap_or_else(|obstacle| {
            borrowed.obstacle.get_or_insert(obstacle);
            let stand_in = (kind.initial)();
            borrowed.touches.push(None);
            borrowed.exists.push(false);
            (borrowed.touches.len() - 1, Some(stand_in))
        });
        state.into_iter().for_each(|state| self.states.push(state));
        position
    }

    /// Gives the object's position, and whether it existed.
    fn borrow_mut(&mut self, kind: &'static Kind, name: &str, exists: bool) -> (usize, bool) {
        let position = self.borrow(kind, name);
        let borrowed = self.borrowed.get_mut();
        if let Some(touch) = &mut borrowed.touches[position] {
            touch.wrote = true;
        }
        (position, std::mem::replace(&mut borrowed.exists[position], exists))
    }

    /// Makes an object exist, and gives its position and whether it did.
    fn begin_change(&mut self, kind: &'static Kind, name: &str) -> (usize, bool) {
        let (position, existed) = self.borrow_mut(kind, name, true);
        if let Some(savepoint) = self.savepoints.last_mut() {
            savepoint.entry(position).or_insert_with(|| (self.states[position].duplicate(), existed));
        }
        (position, existed)
    }

    /// For an update of a batch.
    pub(crate) fn state_mut(
        &mut self,
        kind: &'static Kind,
        name: &str,
        author: Option<Author>,
    ) -> Result<&mut dyn State, Failure> {
        let (position, existed) = self.begin_change(kind, name);
        let state = &mut self.states.as_mut()[position];
        if let Some(older) =
            self.borrowed.get_mut().older_initial(position, kind, author.filter(|_| !existed))?
        {
            *state = older;
        }
        Ok(&mut **state)
    }

    pub(crate) fn delete_any(&mut self, kind: &'static Kind, name: &str) {
        let (position, existed) = self.borrow_mut(kind, name, false);
        let borrowed = self.borrowed.get_mut();
        let older = borrowed.author(kind).and_then(|author| borrowed.older_initial(position, kind, author));
        let older =
            older.map_err(|obstacle| _ = borrowed.obstacle.get_or_insert(obstacle)).unwrap_or_default();
        let initial = older.map_or_else(|| borrowed.source.initial(kind), Ok);
        let initial =
            initial.unwrap_or_else(|cause| panic!("the `Default` of `{}` failed: {cause}", kind.name));
        let old = std::mem::replace(&mut self.states.as_mut()[position], initial);
        if let Some(savepoint) = self.savepoints.last_mut() {
            savepoint.entry(position).or_insert((old, existed));
        }
    }

    fn close_savepoint(&mut self, conclusion: Conclusion) {
        for (position, saved) in self.savepoints.pop().unwrap_or_default() {
            match (conclusion, self.savepoints.last_mut()) {
                (Conclusion::Undo, _) => {
                    (self.states.as_mut()[position], self.borrowed.get_mut().exists[position]) = saved
                }
                (Conclusion::Keep, Some(outer)) => _ = outer.entry(position).or_insert(saved),
                (Conclusion::Keep, None) => {}
            }
        }
    }

    pub(crate) fn obstacle(&mut self) -> Option<Failure> {
        self.borrowed.get_mut().obstacle.take()
    }

    /// Undoes what can be undone if the conclusion says so, and gives the objects back.
    pub(crate) fn finish(mut self, conclusion: Conclusion) -> Vec<Touch> {
        while !self.savepoints.is_empty() {
            self.close_savepoint(conclusion);
        }
        let mut borrowed = self.borrowed.into_inner();
        for (position, kind) in borrowed.older.iter().filter(|(position, _)| !borrowed.exists[*position]) {
            borrowed.source.initial(kind).into_iter().for_each(|own| self.states.as_mut()[*position] = own);
        }
        for ((touch, state), exists) in
            borrowed.touches.iter_mut().zip(self.states.into_vec()).zip(borrowed.exists)
        {
            if let Some(touch) = touch {
                touch.exists = exists;
                borrowed.source.take_back(touch.object, state, exists);
            }
        }
        borrowed.touches.into_iter().flatten().collect()
    }
}

/// The version of the type that this name means on the node, so that one transaction can stand for two programs'.
#[cfg(feature = "defects")]
pub fn version_in_use(tx: &mut Tx<'_>, name: &str) -> Option<u32> {
    Some(tx.source().kind_named(name)?.version)
}

impl fmt::Debug for Tx<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tx").field("id", &self.context.id()).finish_non_exhaustive()
    }
}
