//! An update that kills the process. Each node is this test program, run again as [`replica`].

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use cods::net::Tcp;
use cods::prelude::*;
use cods::{Disk, OpId};

use crate::kv::{Process, eventually, free_address};

#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Canvas {
    strokes: u32,
}

#[cods::object]
impl Canvas {
    #[update]
    fn stroke(&mut self) -> u32 {
        self.strokes += 1;
        self.strokes
    }

    /// It dies in the way that its process is told to, if any.
    #[update]
    fn flood(&mut self) {
        fn descend(depth: u64) -> u64 {
            if std::hint::black_box(depth) == u64::MAX { 0 } else { descend(depth + 1) ^ depth }
        }
        self.strokes += 100;
        match std::env::var("DEATH").unwrap_or_default().as_str() {
            "allocation" => drop(std::hint::black_box(vec![1u8; 1 << 60])),
            "stack" => _ = descend(0),
            "abort" => std::process::abort(),
            _ => {}
        }
    }
}

#[cods::transaction]
fn flood_inside(tx: &mut Tx) {
    tx.get_mut::<Canvas>("canvas").flood();
}

async fn serve<C: Criterion>(node: Node) {
    let (space, paused_at) = (node.space::<C>(), || node.status().spaces[0].paused_at);
    let canvas = space.connect::<Canvas>("canvas");
    println!("> ready");
    for line in std::io::stdin().lines() {
        let answer = match line.unwrap().as_str() {
            "stroke" => format!("{:?}", canvas.stroke().await),
            "flood" => format!("{:?}", canvas.flood().await.and(node.flush().await)),
            "transaction" => format!("{:?}", space.run(flood_inside()).await),
            "void" => format!("{:?}", space.void(paused_at().unwrap()).await),
            "retry" => format!("{:?}", space.retry(paused_at().unwrap()).await),
            "paused" => paused_at().map(|id| id.to_string()).unwrap_or_default(),
            _ => format!("{:?}", node.status().problems),
        };
        println!("> {answer}");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "the other tests run it"]
async fn replica() {
    let Ok(settings) = std::env::var("REPLICA") else { return };
    let [criterion, name, address, founder, directory] = settings.split('|').collect::<Vec<_>>()[..] else {
        return;
    };
    let (mut builder, tcp) = (NodeBuilder::new(name), Tcp::listen(address).await.unwrap());
    if !directory.is_empty() {
        builder = builder.store(Disk::open(directory).unwrap());
    }
    let node =
        if address == founder { builder.found(tcp).await } else { builder.join(tcp.peer(founder)).await };
    match criterion {
        "strong" => serve::<Linearizable>(node.unwrap()).await,
        _ => serve::<CausalConvergence>(node.unwrap()).await,
    }
}

struct Group {
    criterion: &'static str,
    addresses: Vec<String>,
    directory: tempfile::TempDir,
}

struct Replica(Process, BufReader<std::process::ChildStdout>);

impl Group {
    fn new(criterion: &'static str) -> Self {
        Self {
            criterion,
            addresses: (0..3).map(|_| free_address()).collect(),
            directory: tempfile::tempdir().unwrap(),
        }
    }

    /// `None` if it dies before it is ready.
    fn start(&self, node: usize, has_disk: bool, death: &str) -> Option<Replica> {
        let directory = if has_disk { self.directory.path().join(node.to_string()) } else { "".into() };
        let (address, founder) = (&self.addresses[node], &self.addresses[0]);
        let mut child = Command::new(std::env::current_exe().unwrap())
            .args(["crashes::replica", "--exact", "--ignored", "--nocapture"])
            .env("REPLICA", format!("{}|n{node}|{address}|{founder}|{}", self.criterion, directory.display()))
            .envs([
                ("DEATH", death),
                ("RUST_BACKTRACE", "0"),
                ("TMPDIR", self.directory.path().to_str().unwrap()),
            ])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        let mut replica = Replica(Process(child), output);
        replica.answer().map(|_| replica)
    }

    /// Starts a node as a supervisor would, until it is up and paused. Gives the starts that it took.
    fn supervise(&self, node: usize, has_disk: bool, death: &str) -> (Replica, usize) {
        let attempt = |starts| {
            let mut replica = self.start(node, has_disk, death)?;
            let mut answer = None;
            eventually("a pause or a death", || {
                answer = replica.ask("paused");
                answer.as_deref() != Some("")
            });
            answer.map(|_| (replica, starts))
        };
        (1..=4).find_map(attempt).expect("it keeps dying")
    }
}

impl Replica {
    fn answer(&mut self) -> Option<String> {
        (&mut self.1).lines().find_map(|line| Some(line.ok()?.split_once("> ")?.1.into()))
    }

    /// `None` if it dies.
    fn ask(&mut self, command: &str) -> Option<String> {
        writeln!(self.0.0.stdin.as_ref()?, "{command}").ok()?;
        self.answer()
    }
}

#[test]
fn a_node_that_dies_twice_in_one_operation_starts_paused_and_names_it() {
    for (death, call, action) in [
        ("allocation", "flood", "method `flood` of Canvas"),
        ("stack", "flood", "method `flood` of Canvas"),
        ("abort", "transaction", "transaction `flood_inside`"),
    ] {
        let group = Group::new("strong");
        let mut node = group.start(0, true, death).unwrap();
        assert_eq!((node.ask("stroke").unwrap().as_str(), node.ask(call)), ("Ok(1)", None));
        drop(node);
        let (mut node, starts) = group.supervise(0, true, death);
        let id: OpId = node.ask("paused").unwrap().parse().unwrap();
        let problems = node.ask("problems").unwrap();
        assert!(
            starts == 2 && problems.contains(&format!("died twice in operation {id}, {action}")),
            "{problems}"
        );
        assert!(node.ask("stroke").unwrap().contains("paused"));
        assert_eq!([node.ask("void"), node.ask("stroke")].map(Option::unwrap), ["Ok(())", "Ok(2)"]);
        drop(node);
        assert_eq!(group.start(0, true, "").unwrap().ask("stroke").unwrap(), "Ok(3)");
    }
}

#[test]
fn one_call_voids_what_has_killed_every_member() {
    let group = Group::new("strong");
    let mut nodes: Vec<_> = (0..3).map(|node| group.start(node, true, "abort").unwrap()).collect();
    drop(nodes[0].ask("flood"));
    drop(nodes);
    let mut nodes: Vec<_> = (0..3).map(|node| group.supervise(node, true, "abort").0).collect();
    assert_eq!(nodes[2].ask("void").unwrap(), "Ok(())");
    for (count, node) in (1..).zip(&mut nodes) {
        eventually("the space to go on", || node.ask("paused").unwrap().is_empty());
        assert_eq!(node.ask("stroke").unwrap(), format!("Ok({count})"));
    }
}

#[test]
fn a_node_without_a_store_stops_dying_too_and_can_try_again() {
    let group = Group::new("weak");
    let mut founder = group.start(0, true, "").unwrap();
    // It keeps the operation from becoming part of a state.
    drop(group.start(1, true, ""));
    assert_eq!(founder.ask("flood").unwrap(), "Ok(())");
    assert_eq!(group.supervise(2, false, "abort").1, 3);
    let (mut node, _) = group.supervise(2, false, "");
    assert_eq!([node.ask("retry"), node.ask("stroke")].map(Option::unwrap), ["Ok(())", "Ok(101)"]);
}

#[test]
fn ordinary_crashes_and_a_single_death_pause_nothing() {
    let group = Group::new("strong");
    assert_eq!(group.start(0, true, "abort").unwrap().ask("flood"), None);
    for count in 101..110 {
        assert_eq!(group.start(0, true, "").unwrap().ask("stroke").unwrap(), format!("Ok({count})"));
    }
}
