//! Five processes under load, through every kind of real fault. `CODS_FAULTS` says how many.

#![cfg(target_os = "linux")]

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use cods_check::Criterion;

use self::Fault::*;
use crate::cluster::Cluster;
use crate::kv::{Clients, KEYS, signal};

const NODES: usize = 5;
/// After so many faults the history is judged and begun anew, which keeps the state's size the same.
const ROUND: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Stop,
    Partition,
    SlowLinks,
    Kill,
    FullDisk,
    Wipe,
    Restore,
}

const FAULTS: [Fault; 7] = [Stop, Partition, SlowLinks, Kill, FullDisk, Wipe, Restore];

fn copy(from: &Path, to: &Path) {
    _ = fs::remove_dir_all(to);
    assert!(Command::new("cp").arg("-R").args([from, to]).status().unwrap().success());
}

impl Fault {
    fn begin(self, cluster: &Cluster, node: usize) {
        match self {
            Stop => signal(cluster.process_id(node), "STOP"),
            Partition => cluster.proxies(node).for_each(|proxy| proxy.set_silent(true)),
            SlowLinks => cluster.proxies(node).for_each(|proxy| proxy.set_rate(30_000)),
            Kill | Wipe | Restore => cluster.kill(node),
            FullDisk => {
                let limited = Command::new("prlimit")
                    .args(["--fsize=0", &format!("--pid={}", cluster.process_id(node))])
                    .status();
                assert!(limited.unwrap().success());
            }
        }
    }

    fn end(self, cluster: &Cluster, node: usize) {
        let (data, backup) = (cluster.data(node), cluster.data(node).with_extension("backup"));
        match self {
            Stop => return signal(cluster.process_id(node), "CONT"),
            Partition => return cluster.proxies(node).for_each(|proxy| proxy.set_silent(false)),
            SlowLinks => return cluster.proxies(node).for_each(|proxy| proxy.set_rate(0)),
            FullDisk => cluster.kill(node),
            Wipe => fs::remove_dir_all(&data).unwrap(),
            Restore if backup.exists() => copy(&backup, &data),
            Kill | Restore => copy(&data, &backup),
        }
        cluster.start(node);
    }
}

/// Up to three faults at once, which is a majority. Only one of them loses data, and only in a healthy group.
fn strike(cluster: &Cluster, random: &mut fastrand::Rng, counts: &mut BTreeMap<Fault, usize>) {
    let mut nodes = random.choose_multiple(0..NODES, 3);
    random.shuffle(&mut nodes);
    let leader = cluster.await_health();
    if !nodes.contains(&leader) && random.bool() {
        nodes[0] = leader;
    }
    // The first node runs throughout, to show what a long life does to its memory.
    let kinds = |(index, node): (usize, usize)| {
        if node == 0 {
            3
        } else if index > 0 {
            5
        } else {
            7
        }
    };
    let struck = nodes.into_iter().enumerate().take(random.usize(1..=3));
    let mut faults = Vec::from_iter(struck.map(|place| (FAULTS[random.usize(..kinds(place))], place.1)));
    faults
        .iter_mut()
        .filter(|(fault, node)| *fault == Restore && !cluster.data(*node).with_extension("backup").exists())
        .for_each(|(fault, _)| *fault = Kill);
    println!("{faults:?}, with n{leader} leading");
    for (fault, node) in &faults {
        fault.begin(cluster, *node);
        *counts.entry(*fault).or_default() += 1;
        std::thread::sleep(Duration::from_millis(random.u64(..150)));
    }
    std::thread::sleep(Duration::from_millis(random.u64(..1500)));
    // A node without data can start only when it reaches the others.
    faults.sort();
    faults.iter().for_each(|(fault, node)| fault.end(cluster, *node));
    (0..NODES).for_each(|node| cluster.await_answers(node, 2));
}

/// The first node's resident memory, and the largest directory, in kB.
fn footprint(cluster: &Cluster) -> [u64; 2] {
    let status = fs::read_to_string(format!("/proc/{}/status", cluster.process_id(0))).unwrap();
    let memory = status.split_once("RssAnon:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap();
    let size = |node| {
        fs::read_dir(cluster.data(node))
            .unwrap()
            .filter_map(|file| Some(file.ok()?.metadata().ok()?.len()))
            .sum::<u64>()
    };
    [memory, (0..NODES).map(size).max().unwrap() / 1000]
}

#[test]
#[ignore = "it takes minutes: `.ci/run` has it"]
fn nothing_acknowledged_is_lost_or_doubled_and_nothing_grows() {
    let setting = |name, usual| std::env::var(name).map_or(usual, |number: String| number.parse().unwrap());
    let (wanted, mut random) =
        (setting("CODS_FAULTS", 60), fastrand::Rng::with_seed(setting("CODS_SEED", 0) as u64));
    let (cluster, mut counts, mut footprints, mut acknowledged) =
        (Cluster::new(NODES), BTreeMap::new(), Vec::new(), 0);
    while footprints.len() * ROUND < wanted {
        let (clients, end) = (Clients::default(), (footprints.len() + 1) * ROUND);
        cluster.under_load(&clients, random.u64(..), || {
            while counts.values().sum::<usize>() < end {
                strike(&cluster, &mut random, &mut counts);
            }
            cluster.await_health();
        });
        cluster.seats.iter().for_each(|seat| clients.assert_exactly_once(&mut seat.kv.lock().unwrap(), true));
        clients.assert_holds(Criterion::Linearizable);
        KEYS.iter().for_each(|key| {
            assert_eq!(cluster.seats[0].kv.lock().unwrap().ask(&format!("put {key} ")), "ok")
        });
        acknowledged += clients.acknowledged();
        footprints.push(footprint(&cluster));
    }
    println!("{counts:?}; {acknowledged} appends acknowledged; memory and disk in kB: {footprints:?}");
    // The first third is for warming up.
    let thirds = Vec::from_iter(footprints.rchunks(footprints.len().div_ceil(3)));
    for measure in 0..2 {
        let [last, middle] =
            [0, 1].map(|third| thirds[third].iter().map(|footprint| footprint[measure]).max().unwrap());
        assert!(last <= middle * 5 / 4 + 4000, "{middle} kB have grown to {last}");
    }
}
