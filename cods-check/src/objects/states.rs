//! The state of a whole space.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cods_core::Object;
use cods_core::inspect::Model;

use super::pack::unpack;
use crate::value::shorten;

/// The canonical bytes of each object that is not at its `Default`, by name.
pub(crate) type Encoded = BTreeMap<String, Vec<u8>>;

/// The objects of a space at one moment. Two are equal if they serialize alike, whatever the order
/// of their maps and hash sets.
///
/// ```
/// use cods::objects::{Counter, CounterOp};
/// use cods_check::{ObjectOp, Objects, Spec};
///
/// let mut states = Objects.initial();
/// Objects.apply(&mut states, &ObjectOp::method::<Counter>("visits", CounterOp::Add { amount: 2 }));
/// assert_eq!(states.get::<Counter>("visits").read(), 2);
/// assert_eq!(states.get::<Counter>("untouched").read(), 0);
/// ```
#[derive(Clone, Default)]
pub struct States {
    model: Model,
    /// Only searches need it. States that cannot be serialized get a number that no others have.
    encoded: OnceCell<Result<Encoded, u64>>,
}

impl States {
    /// The object of type `T` with this name.
    pub fn get<T: Object>(&self, name: &str) -> Cow<'_, T> {
        self.model.get(name).map_or_else(|| Cow::Owned(T::default()), Cow::Borrowed)
    }

    /// Whether an update has reached the object since it was last deleted.
    pub fn exists<T: Object>(&self, name: &str) -> bool {
        self.model.names::<T>().contains(&name)
    }

    /// The names that start with `prefix`, of the objects of this type that exist, in ascending order.
    pub fn names<T: Object>(&self, prefix: &str) -> Vec<&str> {
        self.model.names::<T>().into_iter().filter(|name| name.starts_with(prefix)).collect()
    }

    pub(super) fn model_mut(&mut self) -> &mut Model {
        self.encoded.take();
        &mut self.model
    }

    fn encoded(&self) -> &Result<Encoded, u64> {
        static UNENCODABLE: AtomicU64 = AtomicU64::new(0);
        self.encoded.get_or_init(|| self.model.states().map_err(|_| UNENCODABLE.fetch_add(1, Relaxed)))
    }
}

impl PartialEq for States {
    fn eq(&self, other: &Self) -> bool {
        self.encoded() == other.encoded()
    }
}

impl Eq for States {}

impl Hash for States {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.encoded().hash(hasher);
    }
}

impl fmt::Debug for States {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.model.states().map_or_else(|cause| cause, |states| describe(&states)))
    }
}

/// The objects in one line.
pub(crate) fn describe(states: &Encoded) -> String {
    let each = states.iter().map(|(name, bytes)| format!("{name} = {}", unpack(bytes)));
    match each.collect::<Vec<_>>().join(", ") {
        all if all.is_empty() => "the initial state".to_owned(),
        all => shorten(&all, 400),
    }
}
