//! One large object on disk under steady writes, while it is checkpointed and a node joins. The two nodes are
//! processes of their own, so that the system can tell their memory. `CODS_LARGE_MB` sets the size.

use std::collections::BTreeMap;
use std::process::{Command, ExitCode, Stdio};
use std::time::{Duration, Instant};

use cods::net::Tcp;
use cods::{Disk, prelude::*};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::Outcome;
use crate::measure::{rounded, seconds};
use crate::processes::Process;

/// In place of a criterion: the struct without a node.
const PLAIN: &str = "plain";
const PAGE_BYTES: usize = 200;
const WRITES_A_SECOND: u32 = 2000;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Page {
    text: String,
    revision: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Library(BTreeMap<u64, Page>);

#[cods::object]
impl Library {
    #[update]
    fn fill(&mut self, from: u64, to: u64) {
        self.0.extend((from..to).map(|id| (id, Page { text: "x".repeat(PAGE_BYTES), revision: 0 })));
    }

    #[update]
    fn write(&mut self, id: u64, text: String) {
        self.0.entry(id).and_modify(|page| (page.text, page.revision) = (text, page.revision + 1));
    }

    #[query]
    fn len(&self) -> usize {
        self.0.len()
    }
}

/// A line of the process's status, in MB.
fn memory(name: &str) -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let kilobytes =
        status.lines().find_map(|line| line.strip_prefix(name)?.trim().strip_suffix(" kB")?.parse().ok());
    kilobytes.unwrap_or(f64::NAN) * 1024.0 / 1e6
}

async fn serve<C: Criterion>(pages: u64, peer: &str) -> Result<Value, Box<dyn std::error::Error>> {
    let (directory, tcp) = (tempfile::tempdir()?, Tcp::listen("127.0.0.1:0").await?);
    let (address, minutes) = (tcp.local_addr().to_string(), Duration::from_secs(600));
    let builder = NodeBuilder::new(peer).store(Disk::open(&directory)?).deadline(minutes);
    if peer != "first" {
        let started = Instant::now();
        let node = builder.join(tcp.peer(peer)).await?;
        assert_eq!(node.space::<C>().connect::<Library>("library").len().await?, pages as usize);
        let found = json!({"seconds": rounded(started.elapsed().as_secs_f64()), "peak MB": rounded(memory("VmHWM:"))});
        return Ok(node.leave().await.map(|()| found)?);
    }
    let node = builder.found(tcp).await?;
    let library = node.space::<C>().connect::<Library>("library");
    for from in (0..pages).step_by(10_000) {
        library.fill(from, pages.min(from + 10_000)).settled().await?;
    }
    let (mut ticks, mut longest) =
        (tokio::time::interval(Duration::from_secs(1) / WRITES_A_SECOND), Duration::ZERO);
    let mut joiner = None::<Process>;
    let has_segment =
        || super::bytes_in(directory.path()).is_ok_and(|bytes| bytes > pages * PAGE_BYTES as u64);
    for write in 0.. {
        ticks.tick().await;
        let started = Instant::now();
        library.write(write * 7919 % pages, "y".repeat(PAGE_BYTES)).await?;
        longest = longest.max(started.elapsed());
        match &mut joiner {
            _ if write % 500 > 0 => {}
            None if has_segment() => joiner = Some(start(&C::name(), pages, &address)?),
            Some(joiner) => match joiner.0.try_wait()? {
                Some(_) => break,
                None => continue,
            },
            None => {}
        }
    }
    let joiner: Value =
        serde_json::from_reader(joiner.and_then(|mut joiner| joiner.0.stdout.take()).ok_or("no joiner")?)?;
    Ok(json!({"longest call ms": longest.as_secs_f64() * 1e3, "peak MB": memory("VmHWM:"), "joiner": joiner}))
}

fn start(criterion: &str, pages: u64, peer: &str) -> std::io::Result<Process> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["--large", criterion, &pages.to_string(), peer]).stdout(Stdio::piped()).spawn().map(Process)
}

/// The struct's size and the time to serialize it. Earlier rows leave freed memory, which would hide both.
fn plain(pages: u64) -> Value {
    let (before, mut library) = (memory("VmRSS:"), Library::default());
    library.fill(0, pages);
    let size = memory("VmRSS:") - before;
    json!([size, 1e3 * seconds(|| drop(std::hint::black_box(rmp_serde::to_vec_named(&library))))])
}

/// One of the processes.
pub fn node(criterion: &str, pages: &str, peer: &str) -> ExitCode {
    let (runtime, pages) = (tokio::runtime::Runtime::new().unwrap(), pages.parse().unwrap());
    let found = match criterion {
        PLAIN => Ok(plain(pages)),
        _ if criterion == Linearizable::name() => runtime.block_on(serve::<Linearizable>(pages, peer)),
        _ => runtime.block_on(serve::<CausalConvergence>(pages, peer)),
    };
    println!("{}", found.unwrap());
    // Its last checkpoint is of no interest.
    runtime.shutdown_background();
    ExitCode::SUCCESS
}

pub fn run() -> Outcome {
    let megabytes: u64 = std::env::var("CODS_LARGE_MB").map_or(Ok(250), |size| size.parse())?;
    // With its key, its node of the tree, and the allocator's header.
    let pages = megabytes * 1_000_000 / 285;
    let mut process = start(PLAIN, pages, "none")?;
    let [size, serialization]: [f64; 2] =
        serde_json::from_reader(process.0.stdout.take().ok_or("no output")?)?;
    let mut row = json!({"struct MB": rounded(size), "one serialization ms": rounded(serialization)});
    for criterion in [CausalConvergence::name(), Linearizable::name()] {
        let mut process = start(&criterion, pages, "first")?;
        let found: Value = serde_json::from_reader(process.0.stdout.take().ok_or("no output")?)?;
        let [longest, peak] =
            ["longest call ms", "peak MB"].map(|key| found[key].as_f64().unwrap_or(f64::NAN));
        row[criterion] = json!({
            "longest call ms": rounded(longest),
            "in serializations": rounded(longest / serialization),
            "peak in structs": rounded(peak / size),
            "joiner": found["joiner"],
        });
        process.0.wait()?;
    }
    Ok(row)
}
