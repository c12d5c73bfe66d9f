//! The attributes of CODS. Programs use them through the `cods` crate.
//!
//! Each is a pipeline: `cfg` settles conditional methods and arguments, `attr` and `parse` make the
//! `ast`, `valid` checks it, and `expand` writes thin glue over generic functions of `cods-core`. A
//! method with a mistake is reported and left out, and the rest is still generated, so that one
//! mistake gives one error.

mod argument;
mod ast;
mod attr;
mod cfg;
mod expand;
mod output;
mod parse;
mod tokens;
mod valid;

use proc_macro::TokenStream;
use syn::parse_macro_input;

/// Makes a type shareable. Put it on an `impl` block, and mark methods `#[update]` or `#[query]`.
///
/// For `Account` it generates the handle `SharedAccount<C>`, with one method for each marked one,
/// the operation enum `AccountOp`, and the output enum `AccountOutput`. The type must be `Default`,
/// `Clone`, `Serialize` and `Deserialize`, and its updates deterministic. It can have only one such
/// block, in which `#[cfg]` and `#[cfg_attr]` work on methods and arguments.
///
/// | option | meaning |
/// |---|---|
/// | `#[cods::object(name = "...")]` | The type's name on the wire and on disk. Default: its own. |
/// | `#[cods::object(version = 2, migrate = f)]` | `f` reads states of earlier versions. |
/// | `#[cods::object(non_exhaustive)]` | Marks the two enums `#[non_exhaustive]`. |
/// | `#[update(name = "...")]`, `#[query(name = "...")]` | The method's name on the wire and on disk. |
/// | `#[update(commutes)]` | It commutes with every update so marked. |
/// | `#[update(key = arg)]` | It commutes with every keyed update of another key. |
/// | `#[update(key = arg, overwrites)]` | It also erases the effect of earlier ones on its key. |
///
/// ```
/// use cods::prelude::*;
///
/// #[derive(Default, Clone, serde::Serialize, serde::Deserialize)]
/// struct Account { balance: i64 }
///
/// #[cods::object]
/// impl Account {
///     #[update]
///     fn deposit(&mut self, amount: i64) { self.balance += amount }
///
///     #[query]
///     fn balance(&self) -> i64 { self.balance }
/// }
///
/// let sim = Sim::builder().build();
/// let account: SharedAccount<Causal> = sim.node(0).space().connect::<Account>("savings");
/// account.deposit(5).now()?;
/// assert_eq!(account.balance().now()?, 5);
/// # cods::Result::<()>::Ok(())
/// ```
#[proc_macro_attribute]
pub fn object(options: TokenStream, item: TokenStream) -> TokenStream {
    expand::object(options.into(), parse_macro_input!(item)).into()
}

/// Makes a function a named transaction.
///
/// Its first argument is `&mut Tx`, and a `&Context` may come before or after that. What remains
/// is a function of the other arguments, whose value `Space::run` or `Tx::run` runs. If it returns
/// `Err` or panics, it has no effect. `name = "..."` pins its name on the wire and on disk.
///
/// ```
/// use cods::{objects::Counter, prelude::*};
///
/// #[cods::transaction]
/// fn double(tx: &mut Tx, name: &str) -> i64 {
///     let counter = tx.get_mut::<Counter>(name);
///     counter.add(counter.read());
///     counter.read()
/// }
///
/// let space = Sim::builder().build().node(0).space::<Serializable>();
/// space.connect::<Counter>("cells").add(2).wait()?;
/// assert_eq!(space.run(double("cells")).wait()?, 4);
/// # cods::Result::<()>::Ok(())
/// ```
#[proc_macro_attribute]
pub fn transaction(options: TokenStream, item: TokenStream) -> TokenStream {
    expand::transaction(options.into(), parse_macro_input!(item)).into()
}
