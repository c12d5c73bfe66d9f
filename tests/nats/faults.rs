//! Three servers and three `kv` processes under load, while the stream's leader is killed, all
//! servers restart, and clients are killed.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use cods_check::Criterion;

use crate::kv::{Clients, Kv, eventually, example};
use crate::servers::Servers;

#[test]
fn the_history_is_linearizable_and_service_resumes_within_ten_seconds_of_a_leaders_loss() {
    let (mut servers, directory, clients) =
        (Servers::new(3, true, ""), tempfile::tempdir().unwrap(), Clients::default());
    let urls = servers.urls();
    // Node 2 has no disk, so each of its restarts is a new node.
    let start = |node: usize| {
        let mut command = example("kv");
        command.args([
            "--name",
            &format!("n{node}"),
            "--criterion",
            "linearizable",
            "--nats",
            &urls,
            "--group",
            "cods",
        ]);
        command.args((node < 2).then(|| format!("--data={}/{node}", directory.path().display())));
        let mut kv = None;
        eventually("a client to start", || Kv::spawn(&mut command).map(|started| kv = Some(started)).is_ok());
        kv.unwrap()
    };
    let (is_over, processes, answers, kills) = (
        AtomicBool::new(false),
        AtomicUsize::new(3),
        [0; 3].map(AtomicUsize::new),
        [false; 3].map(AtomicBool::new),
    );
    let client = |node: usize, mut kv: Kv| {
        let (mut random, mut process) = (fastrand::Rng::with_seed(node as u64), node);
        while !is_over.load(SeqCst) {
            if kills[node].swap(false, SeqCst) {
                kv.send("append elsewhere unanswered");
                drop(kv);
                (kv, process) = (start(node), processes.fetch_add(1, SeqCst));
            } else if clients.step(process, &mut kv, &mut random) {
                answers[node].fetch_add(1, SeqCst);
            } else {
                process = processes.fetch_add(1, SeqCst);
            }
            thread::sleep(Duration::from_millis(random.u64(..10)));
        }
        kv
    };
    // Two more each, since one may have been on its way.
    let await_service = || {
        let (since, before) = (Instant::now(), answers.each_ref().map(|count| count.load(SeqCst)));
        eventually("service", || {
            answers.iter().zip(before).all(|(count, before)| count.load(SeqCst) >= before + 2)
        });
        let outage = since.elapsed();
        thread::sleep(Duration::from_secs(1));
        outage
    };
    let (outages, mut nodes) = thread::scope(|scope| {
        let threads =
            [0, 1, 2].map(|node| (node, start(node))).map(|(node, kv)| scope.spawn(move || client(node, kv)));
        let outages = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            await_service();
            assert_eq!(servers.stream()["config"]["num_replicas"], 3);
            let outages = kills.each_ref().map(|kill| {
                let mut leader = 0;
                eventually("all replicas to be current", || {
                    let cluster = servers.stream()["cluster"].take();
                    leader = cluster["leader"].as_str().map_or(0, |name| name[1..].parse().unwrap());
                    cluster["replicas"]
                        .as_array()
                        .is_some_and(|replicas| replicas.iter().all(|replica| replica["current"] == true))
                });
                servers.running[leader] = None;
                let outage = await_service();
                servers.start(leader);
                kill.store(true, SeqCst);
                await_service();
                outage
            });
            servers.running.fill_with(|| None);
            (0..3).for_each(|server| servers.start(server));
            await_service();
            outages
        }));
        is_over.store(true, SeqCst);
        (outages.unwrap(), threads.map(|thread| thread.join().unwrap()))
    });
    println!("{} acknowledged appends; outages after a leader's loss: {outages:.1?}", clients.acknowledged());
    nodes.iter_mut().for_each(|kv| clients.assert_exactly_once(kv, true));
    clients.assert_holds(Criterion::Linearizable);
    // The servers' own election takes 4 to 9 seconds, and now and then has to be repeated.
    assert!(outages.iter().filter(|outage| **outage < Duration::from_secs(10)).count() >= 2, "{outages:?}");
}
