//! Running one encoded operation against objects, and telling how it ended.

use super::context::Context;
use super::kind::{Kind, State};
use super::sink::ResultSink;
use super::transaction::{Conclusion, Definition};
use super::tx::{ObjectSource, Touch, Tx};
use crate::format::batch::Part;
use crate::operation::Action;
use crate::sync::guard::catch;
use crate::value::arguments::Decoder;
use crate::value::format1;

/// Why a run has to leave nothing behind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    Panicked(String),
    /// A transaction returned `Err`, which went to the sink.
    Declined,
    /// This program cannot tell what the operation does.
    Uninterpretable(String),
    /// It knows the method, but cannot read the arguments.
    Undecodable(String),
    /// It starts an object from the `Default` of an earlier version, which this node has not heard of.
    MissingShape(String),
}

/// What is known of the version of a type in the program that issued an operation.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Author {
    Version(u32),
    /// The first release, whose transactions do not tell it.
    Format1(Option<u32>),
}

impl Author {
    /// Of an update.
    pub fn of(action: &Action, payload: &[u8]) -> Option<Self> {
        let Action::Method { version, .. } = *action else { return None };
        Some(if format1::unmarked(payload).is_some() {
            Self::Format1(Some(version))
        } else {
            Self::Version(version)
        })
    }
}

impl Failure {
    /// What happened, unless the caller gets that as a result.
    pub fn into_reason(self) -> String {
        match self {
            Self::Panicked(reason)
            | Self::Uninterpretable(reason)
            | Self::Undecodable(reason)
            | Self::MissingShape(reason) => reason,
            Self::Declined => "the transaction failed".into(),
        }
    }

    /// Whether another program might fare better, so that the operation must not be passed over.
    pub fn pauses(&self) -> bool {
        !matches!(self, Self::Panicked(_) | Self::Declined)
    }
}

/// Runs a method. If it succeeds, gives a field of an argument that this program lacks, if the decoder
/// looks for those.
#[inline]
pub(crate) fn method(
    state: &mut dyn State,
    index: usize,
    (action, mut arguments): (&Action, Decoder<'_>),
    context: &Context,
    sink: &mut ResultSink<'_>,
) -> Result<Option<String>, Failure> {
    match catch(|| state.invoke(index, &mut arguments, context, sink)) {
        Ok(Ok(())) => Ok(arguments.into_lost_field()),
        Ok(Err(cause)) => Err(undecodable(action, &cause.0)),
        Err(message) => Err(Failure::Panicked(message)),
    }
}

fn undecodable(action: &Action, cause: &str) -> Failure {
    Failure::Undecodable(format!("the arguments of {action} cannot be decoded: {cause}"))
}

/// The index of the update that an action names.
pub(crate) fn resolve(kind: &Kind, action: &Action) -> Result<usize, Failure> {
    let Action::Method { version, method, .. } = action else {
        return Err(Failure::Uninterpretable(format!("{action} is not an update")));
    };
    let reason = match kind.update_named(method) {
        // A sweep runs no code of the program's, and comes without its asking.
        Some(index) if *version <= kind.version || index == kind.sweep() => return Ok(index),
        Some(_) => {
            format!("{action} is of version {version}, and this program has {}: upgrade it", kind.version)
        }
        None => format!("this program has no {action}: upgrade it"),
    };
    Err(Failure::Uninterpretable(reason))
}

/// How a transaction or a batch ended.
#[derive(Debug)]
pub(crate) struct Spanned {
    pub result: Result<(), Failure>,
    pub touches: Vec<Touch>,
    pub lost_field: Option<String>,
    /// The updates of a batch that were left out because their type is not known yet.
    pub left_out: Vec<(usize, Part)>,
}

/// Runs a transaction, a batch or a barrier. Unless `undoable`, a failure leaves the objects that
/// it wrote in any state.
pub(crate) fn spanning(
    source: &mut dyn ObjectSource,
    (action, payload): (&Action, &[u8]),
    context: &Context,
    sink: &mut ResultSink<'_>,
    undoable: bool,
) -> Spanned {
    let mut tx = Tx::new(source, (action, payload), context, undoable);
    let mut left_out = Vec::new();
    let ended = catch(|| match action {
        Action::Transaction { name, .. } => named(&mut tx, name, (action, payload), context, sink),
        Action::Batch => {
            let parts = Part::decode_all(payload).map_err(|cause| undecodable(action, &cause.0))?;
            batch(&mut tx, parts, context, &mut left_out)
        }
        Action::Delete(_) => {
            batch(&mut tx, vec![Part { action: action.clone(), payload: Vec::new() }], context, &mut left_out)
        }
        Action::Barrier | Action::Method { .. } => Ok(()),
    });
    let result = match tx.obstacle() {
        Some(obstacle) => Err(obstacle),
        None => ended.unwrap_or_else(|message| Err(Failure::Panicked(message))),
    };
    if result.is_ok() && matches!(action, Action::Batch | Action::Delete(_)) {
        sink.put((), |()| (), super::sink::describe);
    }
    let lost_field = tx.lost_field.take();
    let mut touches = tx.finish(if result.is_ok() { Conclusion::Keep } else { Conclusion::Undo });
    for (object, part) in &left_out {
        if touches.iter().all(|touch| touch.object != *object) {
            touches.push(Touch {
                object: *object,
                wrote: true,
                exists: !matches!(part.action, Action::Delete(_)),
            });
        }
    }
    Spanned { result, touches, lost_field, left_out }
}

fn named(
    tx: &mut Tx<'_>,
    name: &str,
    (action, payload): (&Action, &[u8]),
    context: &Context,
    sink: &mut ResultSink<'_>,
) -> Result<(), Failure> {
    let definition = Definition::named(name).map_err(Failure::Uninterpretable)?;
    let mut arguments = Decoder::new(payload);
    let conclusion = (definition.body)(tx, &mut arguments, context, sink);
    tx.lost_field = arguments.into_lost_field();
    match conclusion.map_err(|cause| undecodable(action, &cause.0))? {
        Conclusion::Keep => Ok(()),
        Conclusion::Undo => Err(Failure::Declined),
    }
}

fn batch(
    tx: &mut Tx<'_>,
    parts: Vec<Part>,
    context: &Context,
    left_out: &mut Vec<(usize, Part)>,
) -> Result<(), Failure> {
    for (number, part) in parts.into_iter().enumerate() {
        context.begin_part(number);
        let (Action::Method { object, .. } | Action::Delete(object)) = &part.action else {
            return Err(undecodable(&Action::Batch, "a part is not an update"));
        };
        let Some(kind) = tx.source().kind_named(&object.kind) else {
            left_out.push((tx.source().find_dormant(object), part));
            continue;
        };
        if matches!(part.action, Action::Delete(_)) {
            tx.delete_any(kind, &object.name);
            continue;
        }
        let index = resolve(kind, &part.action)?;
        let state = tx.state_mut(kind, &object.name, Author::of(&part.action, &part.payload))?;
        let lost = method(
            state,
            index,
            (&part.action, Decoder::new(&part.payload)),
            context,
            &mut ResultSink::default(),
        )?;
        tx.lost_field = tx.lost_field.take().or(lost);
    }
    Ok(())
}
