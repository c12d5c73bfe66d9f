//! A real replica of a key-value store. It prints `ready`, and then answers each line of standard
//! input with one line:
//!
//! | request | answer |
//! |---|---|
//! | `put K V`, `append K V`, `flush` | `ok` |
//! | `get K` | `ok V` |
//! | `evict NAME`, `leave`, `voters A,B,C`, `recover A,B` | `ok` |
//! | `status` | `ok`, and the status on the same line |
//!
//! A failure gives `aborted REASON`, `unknown REASON` or `error REASON`.

#[path = "shared/by_name.rs"]
mod by_name;

use std::collections::HashMap;
use std::io::{BufRead, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use by_name::with_criterion;
use clap::Parser;
use cods::net::{Credentials, Tcp};
use cods::prelude::*;
use cods::{Disk, Error};
use serde::{Deserialize, Serialize};

type Outcome<T> = Result<T, Box<dyn std::error::Error>>;

#[derive(Default, Clone, Serialize, Deserialize)]
struct Kv {
    entries: HashMap<String, String>,
}

#[cods::object]
impl Kv {
    #[update(key = key, overwrites)]
    fn put(&mut self, key: String, value: String) {
        self.entries.insert(key, value);
    }

    #[update(key = key)]
    fn append(&mut self, key: String, value: &str) {
        self.entries.entry(key).or_default().push_str(value);
    }

    #[query]
    fn get(&self, key: &str) -> &str {
        self.entries.get(key).map_or("", String::as_str)
    }
}

/// A replica of a key-value store, driven by standard input.
#[derive(Parser)]
struct Options {
    /// This node's name
    #[arg(long)]
    name: String,
    /// The criterion, in kebab case
    #[arg(long)]
    criterion: String,
    /// The address to listen on
    #[arg(long, required_unless_present = "nats")]
    listen: Option<String>,
    /// A member to join through; without one, this node founds a group
    #[arg(long)]
    peer: Vec<String>,
    /// Start like every other node, in a group with this many voters; give all addresses as --peer
    #[arg(long)]
    voters: Option<usize>,
    /// NATS servers, separated by commas, in place of --listen and --peer
    #[arg(long, conflicts_with_all = ["listen", "peer", "tls", "voters"])]
    nats: Option<String>,
    /// The group's name
    #[arg(long, default_value = "kv")]
    group: String,
    /// The directory for this node's data; without one, it lives in memory
    #[arg(long)]
    data: Option<PathBuf>,
    /// The group's credentials, which a founder creates if the file is missing
    #[arg(long)]
    tls: Option<PathBuf>,
    /// The address that other members should dial, if it is not the one listened on
    #[arg(long)]
    advertise: Option<String>,
    /// Listen beyond loopback without TLS
    #[arg(long)]
    allow_plaintext: bool,
}

async fn start(options: Options) -> Outcome<Node> {
    let mut builder = NodeBuilder::new(options.name).group(options.group);
    if let Some(directory) = options.data {
        builder = builder.store(Disk::open(directory)?);
    }
    let Some(address) = options.listen else {
        #[cfg(feature = "nats")]
        return Ok(builder.nats(cods::net::Nats::new(options.nats.unwrap_or_default())).await?);
        #[cfg(not(feature = "nats"))]
        return Err("--nats needs a build with `--features nats`".into());
    };
    let mut tcp = options.peer.iter().fold(Tcp::listen(address).await?, Tcp::peer);
    tcp = options.advertise.iter().fold(tcp, Tcp::advertise);
    tcp = match options.tls {
        Some(path) if options.peer.is_empty() && !path.exists() => tcp.tls(Credentials::generate(path)?),
        Some(path) => tcp.tls(Credentials::load(path)?),
        None if options.allow_plaintext => tcp.allow_plaintext(),
        None => tcp,
    };
    Ok(match options.voters {
        Some(voters) => builder.cluster(tcp, voters).await?,
        None if options.peer.is_empty() => builder.found(tcp).await?,
        None => builder.join(tcp).await?,
    })
}

const REQUESTS: &str =
    "put K V, append K V, get K, flush, evict NAME, voters A,B,C, recover A,B, leave, status";

async fn answer<C: Criterion>(node: &Node, kv: &SharedKv<C>, line: &str) -> String {
    let done = |result: cods::Result<()>| result.map(|()| "ok".to_string());
    let result = match line.splitn(3, ' ').collect::<Vec<_>>()[..] {
        ["put", key, value] => done(kv.put(key.into(), value.into()).await),
        ["append", key, value] => done(kv.append(key.into(), value).await),
        ["get", key] => kv.get(key).await.map(|value| format!("ok {value}")),
        ["flush"] => done(node.flush().await),
        ["evict", name] => done(node.evict(name).await),
        ["voters", names] => done(node.set_voters(names.split(',')).await),
        ["recover", names] => done(node.recover_voters(names.split(',')).await),
        ["leave"] => done(node.leave().await),
        ["status"] => Ok(format!("ok {:?}", node.status())),
        _ => return format!("error expected one of: {REQUESTS}"),
    };
    match result {
        Ok(answer) => answer,
        Err(Error::Aborted { reason, .. }) => format!("aborted {reason}"),
        Err(error @ Error::Unknown { .. }) => format!("unknown {error}"),
        // `put` and `append` have no result to lose.
        Err(Error::ResultLost { .. }) => "ok".into(),
        Err(error) => format!("error {error}"),
    }
}

async fn serve<C: Criterion>(options: Options) -> Outcome<()> {
    let node = start(options).await?;
    let kv = node.space::<C>().connect::<Kv>("kv");
    let mut out = std::io::stdout();
    writeln!(out, "ready")?;
    // This blocks only the main thread; the node runs on the runtime's workers.
    for line in std::io::stdin().lock().split(b'\n') {
        match String::from_utf8(line?) {
            Ok(line) => writeln!(
                out,
                "{}",
                answer(&node, &kv, line.trim_start_matches('\u{feff}').trim_end_matches('\r')).await
            )?,
            Err(_) => writeln!(out, "error the line is not UTF-8")?,
        }
    }
    Ok(node.shutdown().await?)
}

#[tokio::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let options = Options::parse();
    let served: Outcome<()> = with_criterion!(options.criterion.clone().as_str(), serve(options));
    served.map_err(|error| eprintln!("kv: {error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
