//! The specification of a space: any `#[cods::object]` types, and transactions over them.

mod op;
mod output;
mod pack;
mod states;

pub use self::op::ObjectOp;
pub use self::output::ObjectOutput;
pub(crate) use self::pack::unpack;
pub use self::states::States;
pub(crate) use self::states::{Encoded, describe};
use crate::{Kind, Spec};

/// The sequential specification of all the objects of a space, with transactions and batches. It
/// runs their own methods on one plain copy of each, without the runtime's log.
///
/// A [`Recorder`](crate::Recorder) makes its histories from nodes. One can also be built from values:
///
/// ```
/// use cods::objects::{Queue, QueueOp, QueueOutput};
/// use cods_check::{Criterion, History, ObjectOp, ObjectOutput, Objects, Verdict, check};
///
/// let jobs = |op| ObjectOp::method::<Queue<u8>>("jobs", op);
/// let returned = ObjectOutput::of::<QueueOutput<u8>>;
///
/// let mut history = History::new(Objects);
/// history.record("a", jobs(QueueOp::Push { value: 7 }), returned(QueueOutput::Push(())))?;
/// history.record("a", jobs(QueueOp::Pop), returned(QueueOutput::Pop(Some(7))))?;
/// history.record("b", jobs(QueueOp::Pop), returned(QueueOutput::Pop(Some(7))))?;
/// assert_eq!(check(&history, Criterion::Causal), Verdict::Holds);
/// assert_eq!(check(&history, Criterion::Sequential), Verdict::Violated);
/// # Ok::<(), cods_check::HistoryError>(())
/// ```
#[derive(Debug, Clone, Copy, Default)]
pub struct Objects;

impl Spec for Objects {
    type State = States;
    type Op = ObjectOp;
    type Output = ObjectOutput;

    fn initial(&self) -> States {
        States::default()
    }

    fn apply(&self, states: &mut States, op: &ObjectOp) -> ObjectOutput {
        op.run(states.model_mut())
    }

    fn kind(&self, op: &ObjectOp) -> Kind {
        if op.is_query() { Kind::Query } else { Kind::Update }
    }

    fn object<'op>(&self, op: &'op ObjectOp) -> Option<&'op str> {
        op.object()
    }
}
