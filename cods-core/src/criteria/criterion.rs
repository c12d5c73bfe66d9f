//! The traits of criteria.

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use super::plan::{Plan, Queries, Updates};
pub use crate::id::Timestamp;
pub use crate::operation::Operation;
pub use crate::operation::order::{Delivery, Era, Order};
pub use crate::replay::Log;

/// A consistency criterion, with the algorithm that gives it.
///
/// Its state goes into snapshots and onto the disk along with the objects.
///
/// ```
/// use cods::criterion::{Delivery, Log, Operation, Order, Plan};
///
/// #[derive(Default, serde::Serialize, serde::Deserialize)]
/// struct AsTheyCome;
///
/// impl cods::Criterion for AsTheyCome {
///     const PLAN: Plan = Plan::wait_free(Delivery::Fifo, Order::Arrival);
///
///     fn name() -> String { "as-they-come".into() }
///
///     fn on_delivery(&mut self, log: &mut Log, operation: &Operation) { log.apply(operation) }
/// }
///
/// impl cods::WaitFree for AsTheyCome {}
/// ```
#[allow(unused_variables)]
pub trait Criterion: Default + Serialize + DeserializeOwned + Send + 'static {
    /// What it needs from the library.
    const PLAN: Plan;

    /// The name of its space, on the wire and on the disk. The built-in criteria have their own
    /// names in kebab case.
    fn name() -> String;

    /// An operation has arrived, or this node has issued it. Under [`Updates::AtOnce`], one of
    /// this node's is tentative in the log already.
    fn on_delivery(&mut self, log: &mut Log, operation: &Operation) {}

    /// Under [`Order::Commit`]: a delivered operation is next in the commit order.
    fn on_commit(&mut self, log: &mut Log, operation: &Operation) {}

    /// Under [`Order::Timestamp`] and [`Order::Corrected`]: all operations up to this timestamp
    /// have been delivered to every member.
    fn on_stable(&mut self, log: &mut Log, timestamp: Timestamp) {}

    /// Under [`Order::Corrected`]: how this replica's order ranks among the others'.
    fn era(&self) -> Era {
        Era::default()
    }
}

/// A criterion whose calls never wait for the network, so that they have `.now()`.
///
/// ```
/// fn count<C: cods::WaitFree>(node: &cods::Node) -> cods::Result<i64> {
///     node.space::<C>().connect::<cods::objects::Counter>("visits").read().now()
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "`.now()` needs a wait-free criterion, and calls under `{Self}` may have to wait for the network",
    label = "this call may have to wait",
    note = "use `.await` or `.wait()`, or pick a wait-free criterion such as `CausalConvergence`"
)]
pub trait WaitFree: Criterion {}
