//! Looks into a node's data directory. It needs none of the program's types, and never writes.

mod dump;
mod info;
mod json;
mod store;
mod verify;

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Looks into the data directory of a CODS node, or a backup of one. It never writes.
#[derive(Parser)]
#[command(
    name = "cods",
    version,
    after_help = "Exit status: 0 all is well, 1 the store cannot be read, 2 bad usage."
)]
struct Options {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Show the node, its group, and the size of each space
    Info {
        /// The node's data directory
        directory: PathBuf,
    },
    /// Check every checksum, and that every state and argument is well formed
    Verify {
        /// The node's data directory
        directory: PathBuf,
    },
    /// Print the objects and the untrimmed operations, one line of JSON for each
    Dump {
        /// The node's data directory
        directory: PathBuf,
    },
}

fn run(command: &Command) -> io::Result<()> {
    let (Command::Info { directory } | Command::Verify { directory } | Command::Dump { directory }) = command;
    let (contents, mut out) = (store::read(directory)?, BufWriter::new(io::stdout().lock()));
    match command {
        Command::Info { .. } => info::write(&contents, store::size(directory)?, &mut out)?,
        Command::Verify { .. } => verify::write(&contents, &mut out)?,
        Command::Dump { .. } => dump::write(&contents, &mut out)?,
    }
    out.flush()
}

fn main() -> ExitCode {
    let command = Options::parse().command;
    let (Command::Info { directory } | Command::Verify { directory } | Command::Dump { directory }) =
        &command;
    match run(&command) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            _ = writeln!(io::stderr(), "cods: {}: {cause}", directory.display());
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}
