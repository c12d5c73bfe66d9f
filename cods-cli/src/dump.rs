//! A store's objects and operations as lines of JSON.

use std::io::{self, IsTerminal, Write};

use cods_core::inspect::{CallContents, Contents, ObjectContents, OperationContents};

use crate::json::Json;
use crate::store::progress;

type Fields = Vec<(&'static str, Json)>;

/// Gives `None` for a value that is not well formed, and then the caller says whose it is.
fn call(call: &CallContents) -> Option<Fields> {
    let values = |arguments: &[Vec<u8>]| {
        arguments.iter().map(|bytes| Json::of_encoded(bytes)).collect::<Option<Vec<_>>>().map(Json::list)
    };
    let (what, mut fields) = match call {
        CallContents::Update { kind, name, method, arguments } => (
            "update",
            vec![
                ("type", Json::text(kind)),
                ("name", Json::text(name)),
                ("method", Json::text(method)),
                ("arguments", values(arguments)?),
            ],
        ),
        CallContents::Transaction { name, arguments } => {
            ("transaction", vec![("transaction", Json::text(name)), ("arguments", values(arguments)?)])
        }
        CallContents::Batch(parts) => {
            let parts =
                parts.iter().map(|part| self::call(part).map(Json::object)).collect::<Option<Vec<_>>>()?;
            ("batch", vec![("parts", Json::list(parts))])
        }
        CallContents::Deletion { kind, name } => {
            ("deletion", vec![("type", Json::text(kind)), ("name", Json::text(name))])
        }
        CallContents::Barrier => ("barrier", Vec::new()),
    };
    fields.insert(0, ("action", Json::text(what)));
    Some(fields)
}

fn object(ObjectContents { kind, name, state }: ObjectContents<'_>) -> Result<Fields, String> {
    let (version, state) = match state {
        Some((version, bytes)) => (
            Json::plain(version),
            Json::of_encoded(bytes).ok_or_else(|| format!("the state of {kind} {name:?}"))?,
        ),
        None => (Json::null(), Json::null()),
    };
    Ok(vec![("type", Json::text(kind)), ("name", Json::text(name)), ("version", version), ("state", state)])
}

fn operation(operation: &OperationContents) -> Result<Fields, String> {
    let mut fields = vec![
        ("id", Json::text(&operation.id.to_string())),
        ("timestamp", Json::plain(operation.timestamp)),
        ("time", operation.time.map_or_else(Json::null, Json::plain)),
        ("in_states", Json::plain(operation.is_in_states)),
    ];
    fields.extend(call(&operation.call).ok_or_else(|| format!("an argument of operation {}", operation.id))?);
    Ok(fields)
}

/// Gives each line to `take`, and returns how many objects and operations there are.
pub fn lines(
    contents: &Contents,
    shows_progress: bool,
    mut take: impl FnMut(Json) -> io::Result<()>,
) -> io::Result<(usize, usize)> {
    let spaces =
        Vec::from_iter(contents.spaces().map(|space| (space.name(), space.objects(), space.operations())));
    let counts = spaces.iter().fold((0, 0), |counts, (_, objects, operations)| {
        (counts.0 + objects.len(), counts.1 + operations.len())
    });
    let bar = shows_progress.then(|| progress("decoding", (counts.0 + counts.1) as u64));
    for (space, objects, operations) in spaces {
        let objects = objects.into_iter().map(|found| ("object", object(found)));
        for (kind, fields) in objects.chain(operations.map(|found| ("operation", operation(&found)))) {
            let fields = fields.map_err(|what| {
                io::Error::other(format!("it is damaged: in the space `{space}`, {what} is not well formed"))
            })?;
            take(Json::object(
                [("kind", Json::text(kind)), ("space", Json::text(space))].into_iter().chain(fields),
            ))?;
            bar.iter().for_each(|bar| bar.inc(1));
        }
    }
    Ok(counts)
}

pub fn write(contents: &Contents, out: &mut impl Write) -> io::Result<()> {
    lines(contents, !io::stdout().is_terminal(), |line| writeln!(out, "{line}")).map(drop)
}
