//! Witnesses: what each call of a run saw, so that the run can be verified without a search.

mod arbitration;
mod refusal;
mod replay;
mod run;
mod sessions;
mod verifier;

pub use self::refusal::{Flaw, Refusal};
pub use self::verifier::verify;
use crate::CallId;
use crate::view::{Tree, View};

/// For each call of a history, the updates that it saw, in the order in which they were applied.
///
/// Views are kept as a prefix tree: one that extends another costs only its last update.
///
/// ```
/// use cods_check::{Criterion, History, Model, Value, View, Witness, verify};
///
/// let model = Model::Counter;
/// let (mut history, mut witness) = (History::new(model), Witness::new());
///
/// let add = history.record("a", model.op("add", 5)?, Value::Null)?;
/// witness.saw(add, View::EMPTY);
/// let after_add = witness.extend(View::EMPTY, add);
///
/// let early = history.record("b", model.op("read", ())?, Value::from(0))?;
/// witness.saw(early, View::EMPTY);
/// let late = history.record("b", model.op("read", ())?, Value::from(5))?;
/// witness.saw(late, after_add);
///
/// verify(&history, &witness, Criterion::Sequential)?;
/// let refusal = verify(&history, &witness, Criterion::Linearizable).unwrap_err();
/// assert_eq!(refusal.call, Some(early));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Default)]
pub struct Witness {
    tree: Tree<CallId>,
    views: Vec<Option<View>>,
    order: Option<Vec<CallId>>,
}

impl Witness {
    /// A witness that says nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// The updates of `view`, then `update`.
    ///
    /// # Panics
    ///
    /// If `view` is from another witness, and beyond this one's.
    pub fn extend(&mut self, view: View, update: CallId) -> View {
        self.tree.extend(view, update)
    }

    /// Says that the result of `call` came from the state after `view`, which for an update
    /// excludes the update itself. This replaces what was said of the call before.
    ///
    /// Only calls that completed with `ok` need a view.
    pub fn saw(&mut self, call: CallId, view: View) {
        if self.views.len() <= call.index() {
            self.views.resize(call.index() + 1, None);
        }
        self.views[call.index()] = Some(view);
    }

    /// Gives the one order of all the updates that took effect, for the criteria that ask for one.
    /// Without it, the longest view stands for it.
    pub fn set_order(&mut self, updates: impl IntoIterator<Item = CallId>) {
        self.order = Some(updates.into_iter().collect());
    }

    /// The view given for `call`.
    pub fn view(&self, call: CallId) -> Option<View> {
        self.views.get(call.index()).copied().flatten().filter(|view| view.index() < self.tree.size())
    }

    /// The updates of `view`, in order.
    ///
    /// # Panics
    ///
    /// If `view` is from another witness, and beyond this one's.
    pub fn updates(&self, view: View) -> Vec<CallId> {
        self.tree.updates(view)
    }
}
