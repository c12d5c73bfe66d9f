//! Lists that generated code fills before `main`, so that a node knows a type before its first use.
//!
//! No library does this here: the macros of those that could either warn in the user's crate, fail
//! under `forbid(unsafe_code)`, or need linker flags on some systems.

use std::sync::{Mutex, OnceLock};

use crate::sync::guard::lock;

/// A list of statics. It allocates nothing, since an allocator may not be ready before `main`.
#[derive(Debug)]
pub struct Registry<T: 'static>(Mutex<Option<&'static Registration<T>>>);

/// One value in a `Registry`.
#[derive(Debug)]
pub struct Registration<T: 'static> {
    value: T,
    next: OnceLock<Option<&'static Self>>,
}

impl<T> Registration<T> {
    /// It is in no list yet.
    pub const fn new(value: T) -> Self {
        Self { value, next: OnceLock::new() }
    }
}

impl<T> Registry<T> {
    pub(crate) const fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// A second call with the same registration does nothing.
    pub fn add(&self, registration: &'static Registration<T>) {
        registration.next.get_or_init(|| lock(&self.0).replace(registration));
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &'static T> {
        std::iter::successors(*lock(&self.0), |registration| *registration.next.wait())
            .map(|registration| &registration.value)
    }
}
