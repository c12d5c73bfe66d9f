//! Three processes on loopback, with no disk.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, ExitCode, Stdio};

use cods::net::Tcp;
use cods::objects::Map;
use cods::prelude::*;
use tokio::runtime::Runtime;

use crate::Outcome;
use crate::in_flight::rates;
use crate::maps::{Key, keys, puts};
use crate::measure::{contender, each_criterion, medians, seconds};
use crate::processes::{Process, server};

const PUTS: usize = 1_000_000;
const PIPELINE: usize = 1000;

fn expected_sum(keys: &[Key]) -> i64 {
    puts(keys, 0)
        .take(PUTS)
        .map(|(key, value)| (&key.string, value))
        .collect::<std::collections::HashMap<_, _>>()
        .values()
        .sum()
}

/// Joins, says so, and answers a line with the sum of its values.
pub fn follow(name: &str, criterion: &str, peer: &str) -> ExitCode {
    fn serve<C: WaitFree>(node: &Node) {
        let map = node.space::<C>().connect::<Map<String, i64>>("map");
        println!("ready");
        std::io::stdin()
            .lines()
            .for_each(|_| println!("{}", map.read().now().unwrap().values().sum::<i64>()));
    }
    let runtime = Runtime::new().unwrap();
    let node = runtime
        .block_on(async { NodeBuilder::new(name).join(Tcp::listen("127.0.0.1:0").await?.peer(peer)).await })
        .unwrap();
    each_criterion!(C => (C::name() == criterion).then(|| serve::<C>(&node)));
    ExitCode::SUCCESS
}

fn cods_seconds<C: WaitFree>(runtime: &Runtime, keys: &[Key]) -> f64 {
    let tcp = runtime.block_on(Tcp::listen("127.0.0.1:0")).unwrap();
    let address = tcp.local_addr().to_string();
    let node = runtime
        .block_on(NodeBuilder::new("writer").deadline(std::time::Duration::from_secs(60)).found(tcp))
        .unwrap();
    let followers = ["first", "second"].map(|name| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        let mut child = command
            .args(["--follow", name, &C::name(), &address])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        lines.next().unwrap().unwrap();
        (Process(child), lines)
    });
    let map = node.space::<C>().connect::<Map<String, i64>>("map");
    let elapsed = seconds(|| {
        puts(keys, 0).take(PUTS).for_each(|(key, value)| map.put(key.string.clone(), value).now().unwrap());
        node.replicated(Members::All).wait().unwrap();
    });
    for (mut process, mut lines) in followers {
        writeln!(process.0.stdin.as_mut().unwrap()).unwrap();
        assert_eq!(lines.next().unwrap().unwrap(), expected_sum(keys).to_string());
    }
    elapsed
}

fn redis_seconds(connections: &mut [redis::Connection], keys: &[Key]) -> f64 {
    let (mut puts, mut pipeline) = (puts(keys, 0), redis::pipe());
    let elapsed = seconds(|| {
        for _ in 0..PUTS / PIPELINE {
            puts.by_ref()
                .take(PIPELINE)
                .for_each(|(key, value)| _ = pipeline.set(&key.string, value).ignore());
            pipeline.exec(&mut connections[0]).unwrap();
            pipeline.clear();
        }
        assert_eq!(redis::cmd("WAIT").arg(2).arg(60_000).query::<u8>(&mut connections[0]).unwrap(), 2);
    });
    for connection in connections {
        let values: Vec<i64> = redis::cmd("MGET")
            .arg(keys.iter().map(|key| &key.string).collect::<Vec<_>>())
            .query(connection)
            .unwrap();
        assert_eq!(values.iter().sum::<i64>(), expected_sum(keys));
    }
    elapsed
}

pub fn run() -> Outcome {
    let (directory, mut servers, mut connections) =
        (tempfile::tempdir()?, Vec::<(Process, u16)>::new(), Vec::new());
    for index in 0..3 {
        let mut command = Command::new("redis-server");
        command
            .args([
                "--bind",
                "127.0.0.1",
                "--save",
                "",
                "--repl-diskless-sync-delay",
                "0",
                "--dbfilename",
                &index.to_string(),
                "--dir",
            ])
            .arg(directory.path());
        command.args(
            servers
                .first()
                .into_iter()
                .flat_map(|(_, port)| ["--replicaof".into(), "127.0.0.1".into(), port.to_string()]),
        );
        servers.push(server(&mut command, "apt-get install redis-server")?);
        connections.push(redis::Client::open(("127.0.0.1", servers[index].1))?.get_connection()?);
    }
    redis::pipe().set("ready", 1).cmd("WAIT").arg(2).arg(30_000).exec(&mut connections[0])?;
    let (runtime, keys) = (Runtime::new()?, keys(1000));
    let mut contenders = vec![contender("redis", || redis_seconds(&mut connections, &keys))];
    contenders.extend(each_criterion!(C => contender(C::name(), || cods_seconds::<C>(&runtime, &keys))));
    let found = medians(5, contenders);
    Ok(serde_json::json!({"ratio": found.ratio(), "peer": "redis", "updates a second": rates(&found, PUTS)}))
}
