//! Object types with the type erased, and how a name from a peer finds one.

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, LazyLock, Mutex, OnceLock};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::context::Context;
use super::registry::Registry;
use super::sink::ResultSink;
use super::{Method, Object, OldState, sweep};
use crate::format::shapes::{Shape, Shapes};
use crate::operation::versions::Versions;
use crate::sync::guard::{catch, lock};
use crate::value::arguments::{Decoder, Undecodable};
use crate::value::pieces::{self, Outline, PieceStore};
use crate::value::{self, Encoded, Fault, Layout, Style, Writer, Written, unordered_digest};

/// One copy of one object.
pub(crate) trait State: Any + Send {
    fn duplicate(&self) -> Box<dyn State>;
    fn invoke(
        &mut self,
        method: usize,
        arguments: &mut Decoder<'_>,
        context: &Context,
        sink: &mut ResultSink<'_>,
    ) -> Result<(), Undecodable>;
    fn write(&self, writer: &mut Writer<'_>) -> Result<(), value::CodecError>;
}

impl dyn State {
    fn written(&self, style: Style, layout: Option<&mut Layout>) -> Result<Written, Fault> {
        catch(|| value::write(&|writer| self.write(writer), style, layout)).map_err(Fault::Unwritable)?
    }

    /// Equal for equal states.
    pub fn canonical(&self) -> Result<Vec<u8>, Fault> {
        Ok(self.written(Style::Canonical, None)?.bytes)
    }

    /// Gives its digest and its size, and adds its fields to the layout.
    pub fn digest(&self, layout: &mut Layout) -> Result<(u64, usize), Fault> {
        catch(|| value::digest(&|writer| self.write(writer), layout)).map_err(Fault::Unwritable)?
    }

    /// About how many bytes it is written in, unless that fails or is over the limit.
    pub fn size(&self, limit: usize) -> Option<usize> {
        catch(|| pieces::size(&|writer| self.write(writer), limit)).ok()?
    }

    /// Writes it in pieces of about this size.
    pub fn outline(&self, piece_bytes: usize, store: &mut dyn PieceStore) -> Result<Outline, Fault> {
        catch(|| Outline::of(&|writer| self.write(writer), piece_bytes, store)).map_err(Fault::Unwritable)?
    }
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
        sink: &mut ResultSink<'_>,
    ) -> Result<(), Undecodable> {
        if method < T::METHODS.len() {
            return Object::invoke(self, method, arguments, context, sink);
        }
        sweep::run(self, arguments.take()?, context);
        sink.put((), |()| (), super::sink::describe);
        Ok(())
    }

    fn write(&self, writer: &mut Writer<'_>) -> Result<(), value::CodecError> {
        self.serialize(writer)
    }
}

/// A state, and its bytes again if the type can have passed over a part of them.
type Decoded<'a> = (Box<dyn State>, Option<Encoded<'a>>);

/// An object type.
pub struct Kind {
    pub(crate) name: Arc<str>,
    pub(crate) version: u32,
    /// Its own, and then the sweep.
    pub(crate) methods: &'static [Method],
    pub(crate) type_id: TypeId,
    /// For messages only.
    pub(crate) rust_name: &'static str,
    pub(crate) initial: fn() -> Box<dyn State>,
    decode: fn(OldState<'_>) -> Result<Decoded<'_>, Fault>,
    shape: OnceLock<Result<Shape, String>>,
    is_default_unordered: OnceLock<bool>,
}

impl fmt::Debug for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl Kind {
    /// The kind of `T`.
    pub fn of<T: Object>() -> &'static Self {
        static BY_TYPE: Mutex<BTreeMap<TypeId, &'static Kind>> = Mutex::new(BTreeMap::new());
        let type_id = TypeId::of::<T>();
        if let Some(kind) = lock(&BY_TYPE).get(&type_id) {
            return kind;
        }
        let kind = Self {
            name: <T as Object>::type_name().into(),
            version: T::VERSION,
            methods: [T::METHODS, &[sweep::METHOD]].concat().leak(),
            type_id,
            rust_name: std::any::type_name::<T>(),
            initial: || Box::new(<T as Default>::default()),
            decode: |old| match old.version.cmp(&T::VERSION) {
                std::cmp::Ordering::Less => {
                    Ok((Box::new(<T as Object>::migrate(old).map_err(Fault::Unreadable)?), None))
                }
                std::cmp::Ordering::Equal => {
                    value::decode_loosely::<T>(old.bytes).map(|(state, loose)| (Box::new(state) as _, loose))
                }
                std::cmp::Ordering::Greater => {
                    Err(Fault::Unreadable(format!("this program has version {}: upgrade it", T::VERSION)))
                }
            },
            shape: OnceLock::new(),
            is_default_unordered: OnceLock::new(),
        };
        // One for each type in the program, so the leak is bounded.
        lock(&BY_TYPE).entry(type_id).or_insert_with(|| Box::leak(Box::new(kind)))
    }

    /// The one non-generic type of that name in this program.
    pub(crate) fn registered(name: &str) -> Option<&'static Self> {
        static BY_NAME: LazyLock<BTreeMap<&str, Option<&Kind>>> = LazyLock::new(|| {
            let mut by_name = BTreeMap::new();
            for kind in KINDS.iter().map(|registered| (registered.0)()) {
                // Of two types with one name, the first that a space uses gets it.
                by_name.entry(&*kind.name).and_modify(|taken| *taken = None).or_insert(Some(kind));
            }
            by_name
        });
        *BY_NAME.get(name)?
    }

    /// Those of all types in this program.
    pub(crate) fn declared_versions() -> Versions {
        static VERSIONS: LazyLock<Versions> = LazyLock::new(|| {
            let kinds =
                KINDS.iter().map(|registered| (registered.0)()).map(|kind| (&*kind.name, kind.version));
            Versions::of_declared(kinds, GENERICS.iter().map(|registered| registered.0))
        });
        VERSIONS.clone()
    }

    fn decode_loosely<'a>(&self, version: u32, bytes: &'a [u8]) -> Result<Decoded<'a>, Fault> {
        catch(|| (self.decode)(OldState { version, bytes })).map_err(Fault::Unreadable)?
    }

    pub(crate) fn decode(&self, version: u32, bytes: &[u8]) -> Result<Box<dyn State>, Fault> {
        Ok(self.decode_loosely(version, bytes)?.0)
    }

    /// Also gives a field that the bytes have and this program lacks.
    pub(crate) fn decode_whole(
        &self,
        version: u32,
        bytes: &[u8],
    ) -> Result<(Box<dyn State>, Option<String>), Fault> {
        let (state, loose) = self.decode_loosely(version, bytes)?;
        let lost = |original: Encoded<'_>| {
            catch(|| {
                original.lost_field(&|writer| state.write(writer), &|bytes, style| self.rewrite(bytes, style))
            })
        };
        let lost_field = loose.and_then(|original| lost(original).ok().flatten());
        Ok((state, lost_field))
    }

    fn rewrite(&self, bytes: &[u8], style: Style) -> Result<Written, Fault> {
        self.decode(self.version, bytes)?.written(style, None)
    }

    /// Bytes from which the state comes back as it is.
    pub(crate) fn encode(&self, state: &dyn State) -> Result<Vec<u8>, Fault> {
        let write = || {
            value::write_faithfully(&|writer| state.write(writer), &|bytes, style| self.rewrite(bytes, style))
        };
        catch(write).map_err(Fault::Unwritable)?.map_err(|(fault, _)| fault)
    }

    /// Whether a state is seen to come back from its pieces. If not, [`encode`](Self::encode) has to decide.
    pub(crate) fn comes_back(&self, outline: &Outline, store: &mut dyn PieceStore) -> bool {
        catch(|| outline.comes_back(store, &|bytes, style| self.rewrite(bytes, style))) == Ok(true)
    }

    /// Whether copies of the state write its items in different orders, as does a hash table that
    /// is written as a list. One of two items does so only every other time.
    pub(crate) fn has_unstable_order(&self, state: &dyn State) -> bool {
        let ordered = |state: &dyn State| state.written(Style::Digest, None).map(|written| written.bytes);
        let Ok(first) = ordered(state) else { return false };
        (0..((4 << 20) / first.len().max(1)).clamp(2, 32)).any(|_| {
            let copy = self.decode(self.version, &first).and_then(|copy| ordered(&*copy));
            copy.is_ok_and(|copy| copy != first && unordered_digest(&copy) == unordered_digest(&first))
        })
    }

    /// The index of its sweep.
    pub(crate) fn sweep(&self) -> usize {
        self.methods.len() - 1
    }

    pub(crate) fn update_named(&self, name: &str) -> Option<usize> {
        self.methods.iter().position(|method| method.name == name && !method.is_query)
    }

    /// An error says why no object of this type can be shared.
    pub(crate) fn shape(&self) -> Result<&Shape, &str> {
        let shape = self.shape.get_or_init(|| {
            let shape = self.shape_now()?;
            if (0..2).any(|_| !self.has_shape_now(&shape)) {
                return Err(format!(
                    "the `Default` of `{}` differs from call to call, so replicas would start apart: \
                     set a time or a random id in an update, from its `Context`",
                    self.name
                ));
            }
            Ok(shape)
        });
        shape.as_ref().map_err(String::as_str)
    }

    fn shape_now(&self) -> Result<Shape, String> {
        let failed = |cause: &dyn fmt::Display| format!("the `Default` of `{}` {cause}", self.name);
        let state = catch(self.initial).map_err(|cause| failed(&format_args!("panicked: {cause}")))?;
        let initial = state.canonical().map_err(|fault| failed(&fault))?;
        Ok(Shape {
            version: self.version,
            digest: Some(self.digest(&initial)),
            initial: (initial.len() <= Shape::MAX_BYTES).then_some(initial),
        })
    }

    fn has_shape_now(&self, shape: &Shape) -> bool {
        self.shape_now().is_ok_and(|now| now.digest == shape.digest)
    }

    fn digest(&self, initial: &[u8]) -> u64 {
        let is_unordered = || catch(self.initial).is_ok_and(|state| self.has_unstable_order(&*state));
        match self.is_default_unordered.get_or_init(is_unordered) {
            true => unordered_digest(initial) ^ u64::from(self.version),
            false => xxh3_64_with_seed(initial, self.version.into()),
        }
    }

    pub(crate) fn has_default_changed(&self) -> bool {
        self.shape().is_ok_and(|first| !self.has_shape_now(first))
    }

    /// Whether objects start alike here and in a program whose type has this shape.
    ///
    /// Reading its initial state as ours lets a `#[serde(default)]` field differ, and nothing else.
    pub(crate) fn starts_like(&self, other: &Shape) -> bool {
        let Ok(ours) = self.shape() else { return other.version != self.version };
        if other.version != self.version || other.digest == ours.digest {
            return true;
        }
        let Some(initial) = &other.initial else { return other.digest.is_none() };
        let theirs = self.start_from(other).ok().and_then(|state| state.canonical().ok());
        theirs.map(|bytes| self.digest(&bytes)) == ours.digest
            || crate::value::format1::unmarked(initial).is_some_and(|theirs| {
                let ours =
                    catch(self.initial).ok().and_then(|state| state.written(Style::Format1, None).ok());
                ours.is_some_and(|ours| value::are_alike(&ours.bytes, theirs))
            })
    }

    pub(crate) fn can_start_from(&self, shape: &Shape) -> bool {
        shape.version == self.version && self.start_from(shape).is_ok()
    }

    /// The shape of this version, if objects can start from it.
    pub(crate) fn usable_shape<'a>(&self, shapes: &'a Shapes) -> Option<&'a Shape> {
        shapes.get(&self.name, self.version).filter(|shape| self.can_start_from(shape))
    }

    /// The `Default` that the shape has recorded, migrated if that is of an earlier version.
    pub(crate) fn start_from(&self, shape: &Shape) -> Result<Box<dyn State>, String> {
        let initial = shape.initial.as_ref().ok_or("it was too large to record")?;
        self.decode(shape.version, initial).map_err(|fault| format!("it {fault}"))
    }
}

/// Makes a non-generic type known before its first use.
#[derive(Debug)]
pub struct RegisteredKind(pub fn() -> &'static Kind);

/// All of the program's.
pub static KINDS: Registry<RegisteredKind> = Registry::new();

/// The declared name and the version of a generic type.
#[derive(Debug)]
pub struct RegisteredGeneric(pub (&'static str, u32));

/// All of the program's.
pub static GENERICS: Registry<RegisteredGeneric> = Registry::new();
