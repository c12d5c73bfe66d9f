//! Three `kv` processes under load, `kill -9`, `SIGSTOP` and cut connections.

#![cfg(unix)]

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use cods_check::Criterion;

use crate::kv::{Clients, KEYS, Kv, eventually, example, free_address};
use crate::proxy::Proxy;

struct Group {
    criterion: &'static str,
    directory: tempfile::TempDir,
    listen: [String; 3],
    proxies: [Proxy; 3],
}

impl Group {
    fn new(criterion: &'static str) -> Self {
        let listen = [(); 3].map(|()| free_address());
        Self {
            criterion,
            directory: tempfile::tempdir().unwrap(),
            proxies: listen.clone().map(Proxy::to),
            listen,
        }
    }

    fn start(&self, node: usize) -> Kv {
        let (mut command, path) = (example("kv"), self.directory.path());
        command.args([
            "--name",
            &format!("n{node}"),
            "--criterion",
            self.criterion,
            "--listen",
            &self.listen[node],
        ]);
        command
            .args(["--advertise", &self.proxies[node].address])
            .args(["--peer", &self.proxies[0].address].iter().filter(|_| node > 0));
        Kv::spawn(
            command.arg("--data").arg(path.join(node.to_string())).arg("--tls").arg(path.join("group.pem")),
        )
        .unwrap()
    }
}

fn pause(random: &mut fastrand::Rng, millis: u64) {
    thread::sleep(Duration::from_millis(random.u64(..millis)));
}

/// Each client kills and restarts its own node now and then, with a request under way.
fn under_faults(criterion: &'static str, is_strong: bool) -> Clients {
    let (group, clients) = (Group::new(criterion), Clients::default());
    let (is_over, processes) = (AtomicBool::new(false), AtomicUsize::new(3));
    let client = |node: usize, mut kv: Kv| {
        let (mut random, mut process) = (fastrand::Rng::with_seed(node as u64), node);
        while !is_over.load(SeqCst) {
            for _ in 0..random.u32(20..80) {
                if !clients.step(process, &mut kv, &mut random) {
                    process = processes.fetch_add(1, SeqCst);
                }
                pause(&mut random, 8);
            }
            if random.bool() {
                kv.process.signal("STOP");
                pause(&mut random, 1500);
                kv.process.signal("CONT");
                continue;
            }
            assert_eq!(kv.ask("flush"), "ok");
            kv.send("append elsewhere unanswered");
            thread::sleep(Duration::from_micros(random.u64(..3000)));
            drop(kv);
            (kv, process) = (group.start(node), processes.fetch_add(1, SeqCst));
        }
        kv
    };
    let mut nodes = thread::scope(|scope| {
        let threads = [0, 1, 2]
            .map(|node| (node, group.start(node)))
            .map(|(node, kv)| scope.spawn(move || client(node, kv)));
        let mut random = fastrand::Rng::with_seed(9);
        for _ in 0..20 {
            pause(&mut random, 500);
            group.proxies[random.usize(..3)].cut();
        }
        is_over.store(true, SeqCst);
        threads.map(|thread| thread.join().unwrap())
    });
    eventually("all to be trimmed", || {
        let is_trimmed = |status: String| {
            status.contains("kept: 0")
                && status.matches("connected: true").count() == 3
                && status.contains("problems: []")
        };
        nodes.iter_mut().all(|kv| is_trimmed(kv.ask("status")))
    });
    nodes.iter_mut().for_each(|kv| clients.assert_exactly_once(kv, is_strong));
    let states = nodes.each_mut().map(|kv| KEYS.map(|key| kv.ask(&format!("get {key}"))));
    assert!(criterion == "causal" || states.iter().all(|state| *state == states[0]));
    assert!(clients.acknowledged() > 30);
    clients
}

#[test]
fn linearizable_holds_under_faults() {
    under_faults("linearizable", true).assert_holds(Criterion::Linearizable);
}

/// Without real time to guide it, no search decides a history this long.
#[test]
fn serializable_reads_see_one_order_and_no_aborted_update_under_faults() {
    under_faults("serializable", true);
}

#[test]
fn wait_free_criteria_lose_nothing_flushed_under_faults() {
    thread::scope(|scope| {
        for criterion in ["causal", "causal-convergence", "bounded-update:64", "primary-commit"] {
            scope.spawn(move || under_faults(criterion, false));
        }
    });
}

#[test]
fn kv_answers_each_line_and_a_stopped_peer_blocks_no_wait_free_call() {
    let group = Group::new("causal-convergence");
    let (mut first, mut second) = (group.start(0), group.start(1));
    assert_eq!(
        ["get k", "put k a b", "append k c", "get k\r", "flush"].map(|line| first.ask(line)),
        ["ok ", "ok", "ok", "ok a bc", "ok"]
    );
    assert!(["", "put k", "get", "frobnicate"].iter().all(|line| first.ask(line).starts_with("error ")));
    second.process.signal("STOP");
    let value = "x".repeat(50_000);
    assert!((0..400).all(|_| first.ask(&format!("put big {value}")) == "ok"));
    assert_eq!(first.ask("put k done"), "ok");
    second.process.signal("CONT");
    eventually("the stopped peer to catch up", || second.ask("get k") == "ok done");
    assert_eq!((second.ask("leave"), first.ask("status").matches("MemberStatus").count()), ("ok".into(), 1));
}
