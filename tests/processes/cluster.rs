//! `kv` processes that all vote, with disks and TLS, a proxy on each way between two, and a client each.

#![cfg(unix)]

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use cods::net::Credentials;

use crate::kv::{Clients, Kv, eventually, example, free_address, signal};
use crate::proxy::Proxy;

/// A node with its client's view of it.
pub struct Seat {
    pub kv: Mutex<Kv>,
    /// Zero while it is down.
    process_id: AtomicU32,
    answers: AtomicUsize,
}

pub struct Cluster {
    pub seats: Vec<Seat>,
    site: Site,
}

struct Site {
    directory: tempfile::TempDir,
    listen: Vec<String>,
    proxies: BTreeMap<(usize, usize), Proxy>,
    /// Nodes advertise this address, which never answers, so that they have no way round the proxies.
    nowhere: TcpListener,
}

impl Site {
    fn start(&self, node: usize) -> Kv {
        // Past a limit on its files' size its writes fail, and its log is kept by another process.
        let mut command = Command::new("bash");
        command
            .args(["-c", r#"trap "" XFSZ; exec "$0" "$@" 2> >(cat >&2)"#])
            .arg(example("kv").get_program());
        command.args([
            "--name",
            &format!("n{node}"),
            "--criterion",
            "linearizable",
            "--listen",
            &self.listen[node],
        ]);
        command.args(["--voters", &self.listen.len().to_string()]);
        command.args(["--advertise", &self.nowhere.local_addr().unwrap().to_string()]);
        let proxies = self.proxies.iter().filter(|((from, _), _)| *from == node);
        command.args(proxies.flat_map(|(_, proxy)| ["--peer", &proxy.address]));
        command.arg("--tls").arg(self.directory.path().join("group.pem"));
        Kv::spawn(command.arg("--data").arg(self.directory.path().join(node.to_string()))).unwrap()
    }
}

impl Cluster {
    pub fn new(nodes: usize) -> Self {
        let listen = Vec::from_iter((0..nodes).map(|_| free_address()));
        let pairs =
            (0..nodes).flat_map(|from| (0..nodes).map(move |to| (from, to))).filter(|(from, to)| from != to);
        let site = Site {
            directory: tempfile::tempdir().unwrap(),
            proxies: pairs.map(|(from, to)| ((from, to), Proxy::to(listen[to].clone()))).collect(),
            nowhere: TcpListener::bind("127.0.0.1:0").unwrap(),
            listen,
        };
        Credentials::generate(site.directory.path().join("group.pem")).unwrap();
        // None is ready before all have started.
        let seats = thread::scope(|scope| {
            let site = &site;
            let starting = Vec::from_iter((0..nodes).map(|node| scope.spawn(move || site.start(node))));
            let seat =
                |kv: Kv| Seat { process_id: kv.process.0.id().into(), kv: Mutex::new(kv), answers: 0.into() };
            starting.into_iter().map(|kv| seat(kv.join().unwrap())).collect()
        });
        Self { seats, site }
    }

    pub fn data(&self, node: usize) -> PathBuf {
        self.site.directory.path().join(node.to_string())
    }

    pub fn process_id(&self, node: usize) -> u32 {
        self.seats[node].process_id.load(SeqCst)
    }

    /// The ways to and from a node.
    pub fn proxies(&self, node: usize) -> impl Iterator<Item = &Proxy> {
        self.site
            .proxies
            .iter()
            .filter(move |((from, to), _)| node == *from || node == *to)
            .map(|(_, proxy)| proxy)
    }

    pub fn kill(&self, node: usize) {
        signal(self.seats[node].process_id.swap(0, SeqCst), "KILL");
        self.seats[node].kv.lock().unwrap().process.0.wait().unwrap();
    }

    pub fn start(&self, node: usize) {
        let (seat, kv) = (&self.seats[node], self.site.start(node));
        let id = kv.process.0.id();
        *seat.kv.lock().unwrap() = kv;
        seat.process_id.store(id, SeqCst);
    }

    /// Waits until no node has a problem, and gives their leader.
    pub fn await_health(&self) -> usize {
        let leader_in = |status: &str| status.split_once("leader: Some(\"n")?.1[..1].parse().ok();
        let (mut leader, mut statuses) = (None, Vec::new());
        let waited = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            eventually("a healthy group", || {
                statuses =
                    Vec::from_iter(self.seats.iter().map(|seat| seat.kv.lock().unwrap().ask("status")));
                leader = leader_in(&statuses[0]);
                statuses.iter().all(|status| status.contains("problems: []") && leader_in(status) == leader)
            })
        }));
        leader.filter(|_| waited.is_ok()).unwrap_or_else(|| panic!("{statuses:#?}"))
    }

    pub fn await_answers(&self, node: usize, count: usize) {
        let before = self.seats[node].answers.load(SeqCst);
        eventually(&format!("n{node} to answer"), || self.seats[node].answers.load(SeqCst) > before + count);
    }

    /// Runs the clients for as long as `strike` does.
    pub fn under_load(&self, clients: &Clients, seed: u64, strike: impl FnOnce() + Send) {
        let (is_over, processes) = (AtomicBool::new(false), AtomicUsize::new(self.seats.len()));
        let client = |node: usize| {
            let (seat, mut process) = (&self.seats[node], node);
            let mut random = fastrand::Rng::with_seed(seed << 8 | node as u64);
            while !is_over.load(SeqCst) {
                thread::sleep(Duration::from_millis(random.u64(1..30)));
                if self.process_id(node) == 0 {
                    continue;
                }
                let mut kv = seat.kv.lock().unwrap();
                // Enough for checkpoints, and for snapshots of some size.
                if random.u8(..20) == 0 {
                    kv.ask(&format!("put {} {}", random.u8(..40), "x".repeat(20_000)));
                } else if clients.step(process, &mut kv, &mut random) {
                    seat.answers.fetch_add(1, SeqCst);
                } else {
                    process = processes.fetch_add(1, SeqCst);
                }
            }
        };
        thread::scope(|scope| {
            (0..self.seats.len()).for_each(|node| _ = scope.spawn(move || client(node)));
            let struck = scope.spawn(strike).join();
            is_over.store(true, SeqCst);
            // A client of a process that a failure has left stopped would wait for ever.
            let running = (0..self.seats.len()).map(|node| self.process_id(node)).filter(|id| *id != 0);
            running.filter(|_| struck.is_err()).for_each(|id| signal(id, "KILL"));
            struck.unwrap();
        });
    }
}
