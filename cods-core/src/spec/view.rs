//! A query's access to all objects of its space.

use std::any::{Any, TypeId};
use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;

use elsa::FrozenVec;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::Object;
use super::kind::{Kind, State};
use super::sink::describe;
use crate::value::join;

/// Why a source cannot answer.
pub(crate) enum Hitch {
    /// It first needs the objects that it has lent, or copies of them.
    Lent,
    /// The program cannot use the type.
    Unusable(String),
    Paused(String),
}

/// Holds objects, and lends them to one view at a time.
pub(crate) trait ViewSource {
    /// A number for the object, if it exists. It can be lent only if it `is_read`.
    fn find(&mut self, kind: &'static Kind, name: &str, is_read: bool) -> Result<Option<usize>, Hitch>;
    /// The first name with this prefix, after that one, of an object that exists.
    fn next_name(
        &mut self,
        kind: &'static Kind,
        prefix: &str,
        after: Option<&str>,
    ) -> Result<Option<Arc<str>>, Hitch>;
    /// The state of an object that does not exist.
    fn absent(&mut self, kind: &'static Kind) -> Result<Box<dyn State>, Hitch>;
    fn lend(&mut self, object: usize) -> Box<dyn State>;
    fn take_back(&mut self, object: usize, state: Box<dyn State>);
}

/// One question of a view's. No closure can be run again, so a history has these in its place.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Read {
    State(String),
    Exists(String),
    NextName { prefix: String, after: Option<String> },
}

/// A view's questions, each with its type and its encoded answer.
#[derive(Default)]
pub(crate) struct Transcript {
    pub reads: Vec<(&'static Kind, Read)>,
    answers: Vec<Vec<u8>>,
}

impl Transcript {
    /// All answers, as one value.
    pub fn result(&self) -> Vec<u8> {
        join(&self.answers)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Held {
    Object(usize),
    /// It stands for all of that type that do not exist.
    Absent(TypeId),
}

struct Borrowed<'a> {
    source: &'a mut dyn ViewSource,
    /// Indexes into the view's states.
    positions: HashMap<Held, usize>,
    /// The objects to give back, each with its position.
    owed: Vec<(usize, usize)>,
    hitch: Option<Hitch>,
    transcript: Option<Transcript>,
}

/// The objects of a space at one moment, as [`Space::view`](crate::Space::view) shows them.
pub struct View<'a> {
    borrowed: RefCell<Borrowed<'a>>,
    states: FrozenVec<Box<dyn State>>,
    names: FrozenVec<Arc<str>>,
}

impl<'a> View<'a> {
    /// An object. One that does not exist reads as its type's `Default`.
    pub fn get<T: Object>(&self, name: &str) -> &T {
        let state: &dyn Any = self.state(Kind::of::<T>(), name);
        state.downcast_ref().expect("a space binds each name to one type")
    }

    /// Whether an update has reached the object since it was last deleted.
    pub fn exists<T: Object>(&self, name: &str) -> bool {
        self.has(Kind::of::<T>(), name)
    }

    /// The names that start with `prefix`, of the objects of this type that exist, in ascending order. Each
    /// is found when it is asked for, so a listing costs what it gives.
    pub fn names<'v, T: Object>(&'v self, prefix: &str) -> impl Iterator<Item = &'v str> + use<'v, 'a, T> {
        self.listing(Kind::of::<T>(), prefix.into(), None)
    }

    /// As [`names`](Self::names), but only those after `last`: the next page of a long listing.
    pub fn names_after<'v, T: Object>(
        &'v self,
        prefix: &str,
        last: &str,
    ) -> impl Iterator<Item = &'v str> + use<'v, 'a, T> {
        self.listing(Kind::of::<T>(), prefix.into(), Some(self.names.push_get(last.into())))
    }

    fn listing<'v>(
        &'v self,
        kind: &'static Kind,
        prefix: String,
        mut last: Option<&'v str>,
    ) -> impl Iterator<Item = &'v str> + use<'v, 'a> {
        let next = move || {
            last = Some(self.next_name(kind, &prefix, last)?);
            last
        };
        std::iter::from_fn(next).fuse()
    }

    pub(crate) fn new(source: &'a mut dyn ViewSource, is_recorded: bool) -> Self {
        let (positions, owed, transcript) =
            (HashMap::default(), Vec::new(), is_recorded.then(Transcript::default));
        let borrowed = RefCell::new(Borrowed { source, positions, owed, hitch: None, transcript });
        Self { borrowed, states: FrozenVec::new(), names: FrozenVec::new() }
    }

    /// Asks a recorded question again.
    pub(crate) fn repeat(&self, kind: &'static Kind, read: &Read) {
        match read {
            Read::State(name) => _ = self.state(kind, name),
            Read::Exists(name) => _ = self.has(kind, name),
            Read::NextName { prefix, after } => _ = self.next_name(kind, prefix, after.as_deref()),
        }
    }

    /// After a hitch the view's result counts for nothing. Going on with `None` lets it end without unwinding.
    fn ask<R>(&self, question: impl Fn(&mut dyn ViewSource) -> Result<Option<R>, Hitch>) -> Option<R> {
        let Borrowed { source, owed, hitch, .. } = &mut *self.borrowed.borrow_mut();
        let answer = question(*source).or_else(|first| {
            let Hitch::Lent = first else { return Err(first) };
            owed.drain(..)
                .for_each(|(object, position)| source.take_back(object, self.states[position].duplicate()));
            question(*source)
        });
        answer.map_err(|found| _ = hitch.get_or_insert(found)).ok()?
    }

    fn note(&self, kind: &'static Kind, exchange: impl FnOnce() -> (Read, Vec<u8>)) {
        if let Some(transcript) = &mut self.borrowed.borrow_mut().transcript {
            let (read, answer) = exchange();
            transcript.reads.push((kind, read));
            transcript.answers.push(answer);
        }
    }

    fn state(&self, kind: &'static Kind, name: &str) -> &dyn State {
        let held =
            self.ask(|source| source.find(kind, name, true)).map_or(Held::Absent(kind.type_id), Held::Object);
        let known = self.borrowed.borrow().positions.get(&held).copied();
        let position = known.unwrap_or_else(|| {
            let position = self.states.len();
            self.states.push(match held {
                Held::Object(object) => {
                    let borrowed = &mut *self.borrowed.borrow_mut();
                    borrowed.owed.push((object, position));
                    borrowed.source.lend(object)
                }
                Held::Absent(_) => {
                    self.ask(|source| source.absent(kind).map(Some)).unwrap_or_else(kind.initial)
                }
            });
            self.borrowed.borrow_mut().positions.insert(held, position);
            position
        });
        let state = &self.states[position];
        let encoded = || state.canonical().unwrap_or_else(|fault| describe(&fault.to_string()));
        self.note(kind, || (Read::State(name.into()), encoded()));
        state
    }

    fn has(&self, kind: &'static Kind, name: &str) -> bool {
        let exists = self.ask(|source| source.find(kind, name, false)).is_some();
        self.note(kind, || (Read::Exists(name.into()), describe(&exists)));
        exists
    }

    fn next_name(&self, kind: &'static Kind, prefix: &str, after: Option<&str>) -> Option<&str> {
        let name =
            self.ask(|source| source.next_name(kind, prefix, after)).map(|name| self.names.push_get(name));
        self.note(kind, || {
            (Read::NextName { prefix: prefix.into(), after: after.map(Into::into) }, describe(&name))
        });
        name
    }

    /// Gives the objects back.
    pub(crate) fn finish(self) -> Result<Transcript, Hitch> {
        let Borrowed { source, owed, hitch, transcript, .. } = self.borrowed.into_inner();
        let mut owed = owed.into_iter().peekable();
        for (position, state) in self.states.into_vec().into_iter().enumerate() {
            if let Some((object, _)) = owed.next_if(|(_, at)| *at == position) {
                source.take_back(object, state);
            }
        }
        hitch.map_or(Ok(transcript.unwrap_or_default()), Err)
    }
}

impl fmt::Debug for View<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View").finish_non_exhaustive()
    }
}
