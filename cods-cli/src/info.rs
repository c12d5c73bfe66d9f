//! A store in a few lines, for people.

use std::io::{self, Write};

use cods_core::inspect::Contents;
use indicatif::DecimalBytes;

/// Names come from the store, and must not steer the terminal.
fn listed(names: impl IntoIterator<Item: ToString>) -> String {
    let names = Vec::from_iter(names.into_iter().map(|name| name.to_string().escape_debug().to_string()));
    if names.is_empty() { "none".into() } else { names.join(", ") }
}

pub fn write(contents: &Contents, bytes: u64, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "node: {}\ngroup: {}", listed([&contents.node]), listed([contents.group()]))?;
    writeln!(out, "members: {}\nvoters: {}", listed(contents.members()), listed(contents.voters()))?;
    writeln!(out, "format: {}\nsize: {}", listed(&contents.formats), DecimalBytes(bytes))?;
    for space in contents.spaces() {
        let (objects, operations) = (space.objects(), space.operations());
        let (kept, newer) =
            (operations.len(), operations.filter(|operation| !operation.is_in_states).count());
        writeln!(out, "space {}", listed([space.name()]))?;
        space.commits().map_or(Ok(()), |commits| writeln!(out, "  committed operations: {commits}"))?;
        writeln!(out, "  untrimmed operations: {kept}, of which newer than the stored objects: {newer}")?;
        for same in objects.chunk_by(|one, next| one.kind == next.kind) {
            let bytes = same.iter().filter_map(|object| Some(object.state?.1.len() as u64)).sum();
            writeln!(
                out,
                "  objects of {}: {}, in {}",
                listed([same[0].kind]),
                same.len(),
                DecimalBytes(bytes)
            )?;
        }
    }
    Ok(())
}
