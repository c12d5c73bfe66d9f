//! Named transactions: the value that a call leaves, and the registry of their code.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::LazyLock;

use super::context::Context;
use super::registry::Registry;
use super::sink::{Copier, FailureTest, ResultSink};
use super::tx::Tx;
use crate::value::arguments::{Arguments, Decoder, Encoder, Undecodable};

/// Whether a transaction's effects stand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conclusion {
    /// They do.
    Keep,
    /// It returned `Err`.
    Undo,
}

type Body =
    fn(&mut Tx<'_>, &mut Decoder<'_>, &Context, &mut ResultSink<'_>) -> Result<Conclusion, Undecodable>;

/// The code of a named transaction.
#[derive(Debug)]
pub struct Definition {
    /// Its stable name.
    pub name: &'static str,
    /// Where it is defined, for messages.
    pub module: &'static str,
    /// Decodes the arguments and runs it.
    pub body: Body,
}

/// Makes a transaction known to every node in the program.
#[derive(Debug)]
pub struct RegisteredTransaction(pub &'static Definition);

/// All of the program's.
pub static TRANSACTIONS: Registry<RegisteredTransaction> = Registry::new();

impl Definition {
    pub(crate) fn named(name: &str) -> Result<&'static Self, String> {
        static BY_NAME: LazyLock<BTreeMap<&str, Vec<&Definition>>> = LazyLock::new(|| {
            let mut by_name = BTreeMap::<_, Vec<_>>::new();
            for RegisteredTransaction(definition) in TRANSACTIONS.iter() {
                by_name.entry(definition.name).or_default().push(*definition);
            }
            by_name
        });
        match BY_NAME.get(name).map(Vec::as_slice) {
            Some([only]) => Ok(only),
            Some([first, second, ..]) => Err(format!(
                "`{}` and `{}` both define a transaction `{name}`: give one another with `#[cods::transaction(name = \"...\")]`",
                first.module, second.module
            )),
            _ => Err(format!("this program has no transaction `{name}`: upgrade it")),
        }
    }
}

/// A named transaction with its arguments, which returns an `R`. Pass it to `Space::run`, or to
/// [`Tx::run`] inside another.
///
/// ```
/// # use cods::{Transaction, objects::Counter, prelude::*};
/// #[cods::transaction]
/// fn double(tx: &mut Tx, name: &str) {
///     let value = tx.get::<Counter>(name).read();
///     tx.get_mut::<Counter>(name).add(value);
/// }
///
/// # let space = Sim::builder().build().node(0).space::<Causal>();
/// let transaction: Transaction<()> = double("stake"); // nothing has run yet
/// space.run(transaction).now()?;
/// # cods::Result::<()>::Ok(())
/// ```
#[must_use = "a transaction does nothing until it is passed to `run`"]
pub struct Transaction<R> {
    pub(crate) definition: &'static Definition,
    pub(crate) arguments: Arguments,
    pub(crate) can_fail: bool,
    pub(crate) copier: Copier<R>,
}

/// Makes the value that a `#[cods::transaction]` function returns.
pub fn transaction<R>(
    definition: &'static Definition,
    arguments: impl FnOnce(&mut Encoder),
    failure_test: FailureTest<R>,
    copier: Copier<R>,
) -> Transaction<R> {
    Transaction {
        definition,
        arguments: Encoder::collect(arguments),
        can_fail: failure_test.is_some(),
        copier,
    }
}

/// Hands over a transaction's result, and says whether its effects stand.
pub fn conclude<R: Send + 'static>(
    result: R,
    failure_test: FailureTest<R>,
    describe: fn(&R) -> Vec<u8>,
    sink: &mut ResultSink<'_>,
) -> Conclusion {
    let conclusion = if failure_test.is_some_and(|has_failed| has_failed(&result)) {
        Conclusion::Undo
    } else {
        Conclusion::Keep
    };
    sink.put(result, |result| result, describe);
    conclusion
}

impl<R> Clone for Transaction<R> {
    fn clone(&self) -> Self {
        Self { arguments: self.arguments.clone(), ..*self }
    }
}

impl<R> fmt::Debug for Transaction<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Transaction").field(&self.definition.name).finish()
    }
}
