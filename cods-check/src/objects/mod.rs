//! The specification of a space: any `#[cods::object]` types, and transactions over them.

mod op;
mod pack;

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cods_core::Object;
use cods_core::inspect::Model;

pub use self::op::{ObjectOp, ObjectOutput};
pub(crate) use self::pack::unpack;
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
        states.encoded.take();
        op.run(&mut states.model)
    }

    fn kind(&self, op: &ObjectOp) -> Kind {
        if op.is_query() { Kind::Query } else { Kind::Update }
    }

    fn object<'op>(&self, op: &'op ObjectOp) -> Option<&'op str> {
        op.object()
    }
}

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
    encoded: OnceCell<Result<BTreeMap<String, Vec<u8>>, u64>>,
}

impl States {
    /// The object of type `T` with this name.
    pub fn get<T: Object>(&self, name: &str) -> Cow<'_, T> {
        self.model.get(name).map_or_else(|| Cow::Owned(T::default()), Cow::Borrowed)
    }

    fn encoded(&self) -> &Result<BTreeMap<String, Vec<u8>>, u64> {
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

/// The objects that are not at their `Default`, in one line.
pub(crate) fn describe(states: &BTreeMap<String, Vec<u8>>) -> String {
    let each = states.iter().map(|(name, bytes)| format!("{name} = {}", unpack(bytes)));
    match each.collect::<Vec<_>>().join(", ") {
        all if all.is_empty() => "the initial state".to_owned(),
        all => crate::value::shorten(&all, 400),
    }
}
