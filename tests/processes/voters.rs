//! Three `kv` processes that all vote, and a leader that is killed, stopped, cut off and wiped.

#![cfg(unix)]

use std::path::Path;
use std::process::Command;
use std::thread;

use cods_check::Criterion;

use crate::cluster::Cluster;
use crate::kv::{Clients, Kv, eventually, example, free_address, signal};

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

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Kill,
    Stop,
    Partition,
    Wipe,
}

fn strike(cluster: &Cluster, fault: Fault) {
    let leader = cluster.await_health();
    let isolate = |is_silent| cluster.proxies(leader).for_each(|proxy| proxy.set_silent(is_silent));
    match fault {
        Fault::Kill | Fault::Wipe => cluster.kill(leader),
        Fault::Stop => signal(cluster.process_id(leader), "STOP"),
        Fault::Partition => isolate(true),
    }
    [1, 2].into_iter().for_each(|step| cluster.await_answers((leader + step) % 3, 20));
    match fault {
        Fault::Kill => cluster.start(leader),
        Fault::Wipe => std::fs::remove_dir_all(cluster.data(leader)).map(|()| cluster.start(leader)).unwrap(),
        Fault::Stop => signal(cluster.process_id(leader), "CONT"),
        Fault::Partition => isolate(false),
    }
}

#[test]
fn the_history_is_linearizable_whatever_strikes_the_leader() {
    let (cluster, clients) = (Cluster::new(3), Clients::default());
    let faults = [Fault::Kill, Fault::Stop, Fault::Partition, Fault::Wipe];
    cluster.under_load(&clients, 0, || faults.into_iter().for_each(|fault| strike(&cluster, fault)));
    cluster.seats.iter().for_each(|seat| clients.assert_exactly_once(&mut seat.kv.lock().unwrap(), true));
    clients.assert_holds(Criterion::Linearizable);
}
