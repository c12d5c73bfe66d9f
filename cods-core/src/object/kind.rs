//! Object types with the type erased, and how a name from a peer finds one.

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, LazyLock, Mutex};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::context::Context;
use super::outlet::Outlet;
use super::{Method, Object, OldState};
use crate::guard::{catch, lock};
use crate::value::arguments::{Decoder, Undecodable};
use crate::value::{self, canonical};

/// One copy of one object.
pub(crate) trait State: Any + Send {
    fn duplicate(&self) -> Box<dyn State>;
    fn invoke(
        &mut self,
        method: usize,
        arguments: &mut Decoder<'_>,
        context: &Context,
        outlet: &mut Outlet<'_>,
    ) -> Result<(), Undecodable>;
    fn encode(&self) -> Result<Vec<u8>, String>;
    /// Equal for equal states.
    fn canonical(&self) -> Result<Vec<u8>, String>;
}

impl<T: Object> State for T {
    fn duplicate(&self) -> Box<dyn State> {
        Box::new(Clone::clone(self))
    }

    fn invoke(
        &mut self,
        method: usize,
        arguments: &mut Decoder<'_>,
        context: &Context,
        outlet: &mut Outlet<'_>,
    ) -> Result<(), Undecodable> {
        Object::invoke(self, method, arguments, context, outlet)
    }

    fn encode(&self) -> Result<Vec<u8>, String> {
        let mut bytes = Vec::new();
        catch(|| value::encode(self, &mut bytes))??;
        value::check_whole(&bytes)?;
        Ok(bytes)
    }

    fn canonical(&self) -> Result<Vec<u8>, String> {
        catch(|| canonical::encode(self))?
    }
}

type Decode = fn(OldState<'_>) -> Result<Box<dyn State>, String>;

/// An object type.
pub struct Kind {
    pub(crate) name: Arc<str>,
    pub(crate) version: u32,
    pub(crate) methods: &'static [Method],
    pub(crate) type_id: TypeId,
    /// For messages only.
    pub(crate) rust_name: &'static str,
    pub(crate) initial: fn() -> Box<dyn State>,
    decode: Decode,
}

impl fmt::Debug for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl Kind {
    /// The kind of `T`.
    pub fn of<T: Object>() -> &'static Self {
        static KINDS: Mutex<BTreeMap<TypeId, &'static Kind>> = Mutex::new(BTreeMap::new());
        let type_id = TypeId::of::<T>();
        if let Some(kind) = lock(&KINDS).get(&type_id) {
            return kind;
        }
        let kind = Self {
            name: <T as Object>::type_name().into(),
            version: T::VERSION,
            methods: T::METHODS,
            type_id,
            rust_name: std::any::type_name::<T>(),
            initial: || Box::new(<T as Default>::default()),
            decode: |old| match old.version.cmp(&T::VERSION) {
                std::cmp::Ordering::Less => Ok(Box::new(<T as Object>::migrate(old)?)),
                std::cmp::Ordering::Equal => Ok(Box::new(value::decode::<T>(old.bytes)?)),
                std::cmp::Ordering::Greater => {
                    Err(format!("this program has version {}: upgrade it", T::VERSION))
                }
            },
        };
        // One for each type in the program, so the leak is bounded.
        lock(&KINDS).entry(type_id).or_insert_with(|| Box::leak(Box::new(kind)))
    }

    /// The one non-generic type of that name in this program.
    pub(crate) fn registered(name: &str) -> Option<&'static Self> {
        static BY_NAME: LazyLock<BTreeMap<&str, Option<&Kind>>> = LazyLock::new(|| {
            let mut by_name = BTreeMap::new();
            for kind in inventory::iter::<RegisteredKind>.into_iter().map(|registered| (registered.0)()) {
                // Of two types with one name, the first that a space uses gets it.
                by_name.entry(&*kind.name).and_modify(|taken| *taken = None).or_insert(Some(kind));
            }
            by_name
        });
        *BY_NAME.get(name)?
    }

    pub(crate) fn decode(&self, version: u32, bytes: &[u8]) -> Result<Box<dyn State>, String> {
        catch(|| (self.decode)(OldState { version, bytes }))?
    }

    pub(crate) fn update_named(&self, name: &str) -> Option<usize> {
        self.methods.iter().position(|method| method.name == name && !method.is_query)
    }

    pub(crate) fn shape(&self) -> Result<Shape, String> {
        let initial = catch(self.initial)?.canonical()?;
        let digest = xxh3_64_with_seed(&initial, self.version.into());
        Ok(Shape {
            version: self.version,
            digest,
            initial: (initial.len() <= Shape::MAX_BYTES).then_some(initial),
        })
    }

    /// Whether objects start alike here and in a program whose type has this shape.
    ///
    /// Reading its initial state as ours lets a `#[serde(default)]` field differ, and nothing else.
    pub(crate) fn starts_like(&self, other: &Shape) -> bool {
        let Ok(ours) = self.shape() else { return false };
        if other.version != self.version || other.digest == ours.digest {
            return true;
        }
        let theirs =
            other.initial.as_ref().and_then(|bytes| self.decode(self.version, bytes).ok()?.canonical().ok());
        theirs.is_some_and(|bytes| xxh3_64_with_seed(&bytes, self.version.into()) == ours.digest)
    }
}

/// A type's version and `Default` state, which members compare.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Shape {
    pub version: u32,
    pub digest: u64,
    #[serde(with = "serde_bytes")]
    initial: Option<Vec<u8>>,
}

impl Shape {
    /// Larger initial states are compared by digest alone.
    const MAX_BYTES: usize = 64 << 10;
}

/// Makes a non-generic type known before its first use.
#[derive(Debug)]
pub struct RegisteredKind(pub fn() -> &'static Kind);

inventory::collect!(RegisteredKind);
