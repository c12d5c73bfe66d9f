//! Sequential specifications: what the macros generate, and its type-erased form.

pub(crate) mod context;
pub(crate) mod kind;
pub mod probes;
pub(crate) mod registry;
pub(crate) mod run;
pub(crate) mod sink;
pub(crate) mod sweep;
pub(crate) mod transaction;
pub(crate) mod tx;
pub(crate) mod view;

use serde::Serialize;
use serde::de::DeserializeOwned;

use self::context::Context;
use self::sink::ResultSink;
use crate::value::arguments::{Decoder, Encoder, Undecodable};

/// A type whose methods are updates and queries. Only `#[cods::object]` may implement it: its
/// hidden items are for generated code, and may change.
///
/// ```
/// use cods::{Connect, Criterion, Handle, Space, objects::{Counter, CounterOp, CounterOutput}};
///
/// /// Runs a call that came as data, on an object of any type.
/// async fn serve<T: Connect, C: Criterion>(space: Space<C>, name: &str, op: T::Op) -> cods::Result<T::Output> {
///     space.connect::<T>(name).call(op).await
/// }
/// # let sim = cods::Sim::builder().build();
/// # let space = sim.node(0).space::<cods::criteria::Causal>();
/// let output = sim.block_on(serve::<Counter, _>(space, "visits", CounterOp::Read))?;
/// assert!(matches!(output, CounterOutput::Read(0)));
/// # cods::Result::<()>::Ok(())
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a shared object",
    note = "put `#[cods::object]` on its `impl` block, and mend any error that is reported there"
)]
pub trait Object: Default + Clone + Serialize + DeserializeOwned + Send + 'static {
    /// A call of one of the methods, as a value: `AccountOp` for `Account`.
    type Op;
    /// What a call returned: `AccountOutput` for `Account`.
    type Output: Send + 'static;

    /// Runs a call on a plain, unshared value.
    fn apply(&mut self, op: Self::Op, context: &Context) -> Self::Output;

    #[doc(hidden)]
    const METHODS: &'static [Method];
    #[doc(hidden)]
    const VERSION: u32;

    #[doc(hidden)]
    fn type_name() -> String;

    #[doc(hidden)]
    fn migrate(_: OldState<'_>) -> Result<Self, String> {
        Err("give `#[cods::object]` a `migrate` function".into())
    }

    /// Returns the method's index.
    #[doc(hidden)]
    fn encode(op: &Self::Op, arguments: &mut Encoder) -> usize;

    /// The call of an update with these arguments.
    #[doc(hidden)]
    fn decode(method: usize, arguments: &mut Decoder<'_>) -> Result<Option<Self::Op>, Undecodable>;

    /// Decodes all arguments before it changes anything.
    #[doc(hidden)]
    fn invoke(
        &mut self,
        method: usize,
        arguments: &mut Decoder<'_>,
        context: &Context,
        sink: &mut ResultSink<'_>,
    ) -> Result<(), Undecodable>;
}

type RewriteKey = fn(&mut Decoder<'_>, &mut Encoder) -> Result<bool, Undecodable>;

/// An update or a query.
#[derive(Clone, Copy, Debug)]
pub struct Method {
    /// Its stable name.
    pub name: &'static str,
    /// It takes `&self`.
    pub is_query: bool,
    /// It takes a `&Context`.
    pub has_context: bool,
    /// It commutes with all others so marked.
    pub commutes: bool,
    /// The argument that is its key.
    pub key: Option<usize>,
    /// Reads the key and writes it again, unless its bytes stand for it as they are. Says if it did.
    pub rewrite_key: RewriteKey,
    /// It erases the effect of earlier updates on its key.
    pub overwrites: bool,
}

/// A state that an earlier version of an object stored, as its `migrate` function receives it. That
/// may fail with any error that can be displayed.
///
/// ```
/// # use serde::{Deserialize, Serialize};
/// #[derive(Default, Clone, Serialize, Deserialize)]
/// struct Price { cents: u64 }
///
/// fn from_dollars(old: cods::OldState<'_>) -> cods::Result<Price> {
///     #[derive(Deserialize)]
///     struct First { dollars: u64 }
///     Ok(Price { cents: old.decode::<First>()?.dollars * 100 })
/// }
///
/// #[cods::object(version = 2, migrate = from_dollars)]
/// impl Price {
///     #[query]
///     fn cents(&self) -> u64 { self.cents }
/// }
/// ```
#[derive(Clone, Copy, Debug)]
pub struct OldState<'a> {
    pub(crate) version: u32,
    pub(crate) bytes: &'a [u8],
}

impl OldState<'_> {
    /// The version that stored it. An object that names none has version 1.
    pub fn version(&self) -> u32 {
        self.version
    }

    /// Reads it as a `T`.
    ///
    /// # Errors
    ///
    /// If it does not have the shape of a `T`.
    pub fn decode<T: DeserializeOwned>(&self) -> crate::Result<T> {
        crate::value::decode(self.bytes)
            .map_err(|fault| crate::Error::invalid(format!("the old state {fault}")))
    }
}
