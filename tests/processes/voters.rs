//! Three `kv` processes that all vote, and a leader that is killed, stopped, cut off and wiped.

#![cfg(unix)]

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use cods_check::Criterion;

use crate::kv::{Clients, Kv, eventually, example, free_address, signal};
use crate::proxy::Proxy;

fn voter<'a>(
    node: usize,
    directory: &Path,
    listen: &str,
    peers: impl Iterator<Item = &'a String>,
) -> Command {
    let mut command = example("kv");
    command.args(["--name", &format!("n{node}"), "--criterion", "linearizable", "--voters", "3"]);
    command.args(["--listen", listen]).args(peers.flat_map(|peer| ["--peer", peer]));
    command.arg("--data").arg(directory.join(node.to_string()));
    command
}

/// None is ready before all have started.
fn start_together(start: impl Fn(usize) -> Kv + Sync) -> [Kv; 3] {
    let start = &start;
    thread::scope(|scope| [0, 1, 2].map(|node| scope.spawn(move || start(node))).map(|kv| kv.join().unwrap()))
}

fn leader_in(status: &str) -> Option<usize> {
    status.split_once("leader: Some(\"n")?.1[..1].parse().ok()
}

#[test]
fn three_processes_with_one_list_of_addresses_go_on_without_any_one_and_its_directory() {
    let (directory, all) = (tempfile::tempdir().unwrap(), [(); 3].map(|()| free_address()));
    let start = |node: usize| Kv::spawn(&mut voter(node, directory.path(), &all[node], all.iter())).unwrap();
    let mut nodes = start_together(start).map(Some);
    for lost in 0..3 {
        let other = nodes[(lost + 1) % 3].as_mut().unwrap();
        eventually("all to have their votes", || other.ask("status").contains("problems: []"));
        nodes[lost] = None;
        std::fs::remove_dir_all(directory.path().join(lost.to_string())).unwrap();
        assert_eq!(nodes[(lost + 1) % 3].as_mut().unwrap().ask(&format!("append k {lost}")), "ok");
        assert_eq!(nodes[lost].insert(start(lost)).ask("get k"), format!("ok {}", &"012"[..=lost]));
    }
}

struct Group {
    directory: tempfile::TempDir,
    listen: [String; 3],
    /// For each node's way to each other.
    proxies: BTreeMap<(usize, usize), Proxy>,
    /// Nodes advertise this address, which never answers, so that they have no way round the proxies.
    nowhere: TcpListener,
}

impl Group {
    fn new() -> Self {
        let listen = [(); 3].map(|()| free_address());
        let pairs = (0..3).flat_map(|from| (0..3).map(move |to| (from, to))).filter(|(from, to)| from != to);
        Self {
            directory: tempfile::tempdir().unwrap(),
            proxies: pairs.map(|(from, to)| ((from, to), Proxy::to(listen[to].clone()))).collect(),
            nowhere: TcpListener::bind("127.0.0.1:0").unwrap(),
            listen,
        }
    }

    fn start(&self, node: usize) -> Kv {
        let peers =
            self.proxies.iter().filter(|((from, _), _)| *from == node).map(|(_, proxy)| &proxy.address);
        let mut command = voter(node, self.directory.path(), &self.listen[node], peers);
        Kv::spawn(command.args(["--advertise", &self.nowhere.local_addr().unwrap().to_string()])).unwrap()
    }

    fn isolate(&self, node: Option<usize>) {
        for ((from, to), proxy) in &self.proxies {
            proxy.set_silent(node.is_some_and(|node| node == *from || node == *to));
        }
    }
}

/// A node with its client's view of it.
struct Seat {
    kv: Mutex<Kv>,
    process_id: AtomicU32,
    is_open: AtomicBool,
    answers: AtomicUsize,
}

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Kill,
    Stop,
    Partition,
    Wipe,
}

fn strike(group: &Group, seats: &[Seat; 3], fault: Fault) {
    let mut leader = None;
    eventually("a healthy group", || {
        let statuses = seats.each_ref().map(|seat| seat.kv.lock().unwrap().ask("status"));
        leader = leader_in(&statuses[0]);
        statuses.iter().all(|status| status.contains("problems: []") && leader_in(status) == leader)
    });
    let (leader, seat) = leader.map(|leader| (leader, &seats[leader])).unwrap();
    match fault {
        Fault::Kill | Fault::Wipe => {
            seat.is_open.store(false, SeqCst);
            signal(seat.process_id.load(SeqCst), "KILL");
        }
        Fault::Stop => signal(seat.process_id.load(SeqCst), "STOP"),
        Fault::Partition => group.isolate(Some(leader)),
    }
    for other in [1, 2].map(|step| &seats[(leader + step) % 3]) {
        let before = other.answers.load(SeqCst);
        eventually("the others to go on", || other.answers.load(SeqCst) > before + 20);
    }
    match fault {
        Fault::Kill | Fault::Wipe => {
            let mut kv = seat.kv.lock().unwrap();
            kv.process.0.wait().unwrap();
            if fault == Fault::Wipe {
                std::fs::remove_dir_all(group.directory.path().join(leader.to_string())).unwrap();
            }
            *kv = group.start(leader);
            seat.process_id.store(kv.process.0.id(), SeqCst);
            seat.is_open.store(true, SeqCst);
        }
        Fault::Stop => signal(seat.process_id.load(SeqCst), "CONT"),
        Fault::Partition => group.isolate(None),
    }
}

#[test]
fn the_history_is_linearizable_whatever_strikes_the_leader() {
    let (group, clients) = (Group::new(), Clients::default());
    let seats = start_together(|node| group.start(node)).map(|kv| Seat {
        process_id: kv.process.0.id().into(),
        kv: Mutex::new(kv),
        is_open: true.into(),
        answers: 0.into(),
    });
    let (is_over, processes) = (AtomicBool::new(false), AtomicUsize::new(3));
    let client = |node: usize| {
        let (seat, mut random, mut process) = (&seats[node], fastrand::Rng::with_seed(node as u64), node);
        while !is_over.load(SeqCst) {
            thread::sleep(Duration::from_millis(random.u64(1..10)));
            if !seat.is_open.load(SeqCst) {
                continue;
            } else if clients.step(process, &mut seat.kv.lock().unwrap(), &mut random) {
                seat.answers.fetch_add(1, SeqCst);
            } else {
                process = processes.fetch_add(1, SeqCst);
            }
        }
    };
    thread::scope(|scope| {
        (0..3).for_each(|node| _ = scope.spawn(move || client(node)));
        let faults = [Fault::Kill, Fault::Stop, Fault::Partition, Fault::Wipe].repeat(2);
        let struck =
            scope.spawn(|| faults.into_iter().for_each(|fault| strike(&group, &seats, fault))).join();
        is_over.store(true, SeqCst);
        // A client of a process that a failure has left stopped would wait for ever.
        seats
            .iter()
            .filter(|_| struck.is_err())
            .for_each(|seat| signal(seat.process_id.load(SeqCst), "KILL"));
        struck.unwrap();
    });
    seats.iter().for_each(|seat| clients.assert_exactly_once(&mut seat.kv.lock().unwrap(), true));
    clients.assert_holds(Criterion::Linearizable);
}
