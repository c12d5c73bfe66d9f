//! Whether a store is whole. Reading it has checked the checksums and the order of operations.

use std::io::{self, Write};

use cods_core::inspect::Contents;

use crate::dump::lines;

pub fn write(contents: &Contents, out: &mut impl Write) -> io::Result<()> {
    let (objects, operations) = lines(contents, true, |_| Ok(()))?;
    writeln!(
        out,
        "ok: the store of `{}` is whole (objects: {objects}, operations: {operations})",
        contents.node.escape_debug()
    )
}
