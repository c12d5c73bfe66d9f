//! Boards of cards for many teams, as a web service on three processes. Any one may die.
//!
//! ```sh
//! cargo run --example board
//! ```
//!
//! `service.rs` has all of CODS, but for starting the node here. There are no passwords: it is for one machine.

mod launcher;
mod service;
mod web;

use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use cods::net::Tcp;
use cods::{Disk, NodeBuilder, OpId};
use metrics_exporter_prometheus::PrometheusBuilder;
use service::Service;

const NODES: u16 = 3;

/// Runs the board service as three processes.
#[derive(Parser)]
struct Options {
    /// The first of six ports on 127.0.0.1: three for browsers, and three for the nodes
    #[arg(long, default_value_t = 8001, value_parser = clap::value_parser!(u16).range(1..=65_530))]
    port: u16,
    /// Where the nodes keep their data, and the mail goes
    #[arg(long, default_value = "board-data")]
    data: PathBuf,
    /// Set for the processes that this one starts.
    #[arg(long, hide = true, value_parser = clap::value_parser!(u16).range(..i64::from(NODES)))]
    node: Option<u16>,
}

/// Stands for a mail service, which takes a key and sends nothing twice under it.
fn post(directory: &Path, key: OpId, mail: &str) -> std::io::Result<()> {
    std::fs::create_dir_all(directory)?;
    let mut file = std::fs::File::create(directory.join(format!("{key}.txt")))?;
    writeln!(file, "{mail}").and_then(|()| file.sync_all())
}

#[tokio::main]
async fn serve(options: &Options, index: u16) -> Result<(), Box<dyn std::error::Error>> {
    let (name, address) = (format!("n{index}"), |port: u16| format!("127.0.0.1:{port}"));
    let metrics = PrometheusBuilder::new().install_recorder()?;
    let listener = tokio::net::TcpListener::bind(address(options.port + index)).await?;

    let peers = (0..NODES).map(|index| address(options.port + NODES + index));
    let tcp = peers.fold(Tcp::listen(address(options.port + NODES + index)).await?, Tcp::peer);
    let node = NodeBuilder::new(&name)
        .store(Disk::open(options.data.join(&name))?)
        .cluster(tcp, NODES.into())
        .await?;
    let service = Service::new(node);

    let chores = async {
        let send = |key, mail: &str| {
            post(&options.data.join("mail"), key, mail)
                .inspect_err(|cause| tracing::warn!("no mail: {cause}"))
                .is_ok()
        };
        loop {
            // Without a leader this fails, and the mail waits.
            _ = service.send_mail(send).await;
            metrics.run_upkeep();
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    };
    tokio::select! {
        served = axum::serve(listener, web::router(service.clone(), metrics.clone())).into_future() => Ok(served?),
        never = chores => never,
    }
}

fn main() -> ExitCode {
    let options = Options::parse();
    tracing_subscriber::fmt().with_max_level(tracing::Level::WARN).with_writer(std::io::stderr).init();
    let ended = match options.node {
        Some(index) => {
            std::thread::spawn(|| {
                _ = std::io::stdin().read(&mut [0]);
                std::process::exit(0)
            });
            serve(&options, index)
        }
        None => launcher::run(&options).map_err(Into::into),
    };
    ended.map_err(|error| eprintln!("board: {error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
