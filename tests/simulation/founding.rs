//! Nodes that all start alike with `cluster`, over links that the test holds.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cods::ProblemKind;
use cods::net::{Endpoint, Event, Link};
use cods::prelude::*;

use crate::support::{Journal, ms, seeds};

struct Machine {
    node: Node,
    endpoint: Endpoint,
    uptime: Duration,
}

struct Machines {
    running: BTreeMap<u64, Machine>,
    /// Pairs that cannot talk, the lower first.
    cuts: BTreeSet<(u64, u64)>,
    in_flight: Vec<(u64, u64, Vec<u8>)>,
    random: fastrand::Rng,
}

impl Machines {
    fn new(seed: u64) -> Self {
        let (running, cuts, in_flight) = Default::default();
        Self { running, cuts, in_flight, random: fastrand::Rng::with_seed(seed) }
    }

    fn put(&mut self, machine: u64, (node, endpoint): (Node, Endpoint)) {
        self.running.insert(machine, Machine { node, endpoint, uptime: Duration::ZERO });
        self.connect(machine);
    }

    fn connect(&mut self, machine: u64) {
        for other in self.running.keys().copied().filter(|other| *other != machine).collect::<Vec<_>>() {
            for (here, there) in [(machine, other), (other, machine)] {
                self.running.get_mut(&here).unwrap().endpoint.receive(&Event::Up(Link(there)));
            }
        }
    }

    /// It has no store, so it forgets all that an earlier one there knew.
    fn start(&mut self, machine: u64, voters: usize) {
        self.put(machine, Endpoint::cluster(NodeBuilder::new(format!("n{machine}")), voters).unwrap());
    }

    /// Frames are late and out of order, and some are lost.
    fn run_for(&mut self, millis: u64) {
        for _ in 0..millis / 20 {
            for (from, machine) in &mut self.running {
                machine.uptime += ms(20);
                machine.endpoint.tick(machine.uptime);
                machine.endpoint.poll(|Link(to), frame| self.in_flight.push((*from, to, frame))).unwrap();
            }
            self.random.shuffle(&mut self.in_flight);
            for (from, to, frame) in self.in_flight.split_off(self.in_flight.len() / 4) {
                let arrives = !self.cuts.contains(&(from.min(to), from.max(to))) && self.random.u8(..20) > 0;
                if let Some(machine) = self.running.get_mut(&to).filter(|_| arrives) {
                    machine.endpoint.receive(&Event::Frame(Link(from), frame));
                }
            }
        }
    }

    fn ready(&self) -> usize {
        self.running.values().filter(|machine| machine.endpoint.is_ready()).count()
    }

    /// Runs until a node has a group that has this many members.
    fn run_until_members(&mut self, machine: u64, members: usize) {
        while self.running[&machine].node.status().members.len() < members {
            self.run_for(20);
        }
    }

    fn problems(&self, machine: u64) -> String {
        self.running[&machine].node.status().problems.iter().map(ToString::to_string).collect()
    }

    /// Returns the position.
    fn append(&mut self, machine: u64) -> usize {
        let call =
            self.running[&machine].node.space::<Linearizable>().connect::<Journal>("journal").append(0);
        self.run_for(5100);
        call.wait().unwrap()
    }

    #[track_caller]
    fn assert_one_group(&mut self, voters: usize, first_position: usize) {
        assert_eq!(self.ready(), self.running.len());
        for (position, machine) in (first_position..).zip(self.running.keys().copied().collect::<Vec<_>>()) {
            assert_eq!(self.append(machine), position);
            let status = self.running[&machine].node.status();
            assert_eq!((status.voters.len(), status.members.len()), (voters, self.running.len()), "{status}");
        }
    }
}

#[test]
fn nodes_that_start_in_any_order_found_one_group() {
    for seed in seeds(30) {
        let (mut machines, (nodes, voters)) =
            (Machines::new(seed), [(3, 3), (5, 3), (5, 5), (1, 1)][seed as usize % 4]);
        let mut order = Vec::from_iter(0..nodes);
        machines.random.shuffle(&mut order);
        for (started, machine) in (1..).zip(order) {
            machines.start(machine, voters);
            let pause = machines.random.u64(..[30, 1500][seed as usize / 4 % 2]);
            machines.run_for(pause);
            assert!(started >= voters || machines.ready() == 0);
        }
        machines.run_for(10_000);
        machines.assert_one_group(voters, 0);
    }
}

#[test]
fn too_few_nodes_wait_and_say_for_whom() {
    let mut machines = Machines::new(0);
    (0..2).for_each(|machine| machines.start(machine, 3));
    machines.start(2, 5);
    machines.run_for(30_000);
    let problems = machines.problems(0);
    assert_eq!(machines.ready(), 0);
    assert!(problems.contains("takes 3 nodes, and 2 of them are here (`n0`, `n1`)"), "{problems}");
    assert!(problems.contains("`n2` asks for 5 voters"), "{problems}");
    machines.start(2, 3);
    machines.run_for(10_000);
    machines.assert_one_group(3, 0);
}

#[test]
fn no_node_counts_for_two_founders() {
    for seed in seeds(30) {
        let mut machines = Machines::new(seed);
        // Node 2 is the only one that both sides hear.
        machines.cuts = [(0, 3), (0, 4), (1, 3), (1, 4)].into();
        let mut order = [0, 1, 2, 3, 4];
        machines.random.shuffle(&mut order);
        for machine in order {
            machines.start(machine, 3);
            let pause = machines.random.u64(..400);
            machines.run_for(pause);
        }
        machines.run_for(6000);
        machines.cuts.clear();
        (0..5).for_each(|machine| machines.connect(machine));
        machines.run_for(12_000);
        machines.assert_one_group(3, 0);
    }
}

#[test]
fn a_wiped_node_founds_no_second_group_whether_or_not_it_hears_the_first() {
    for seed in seeds(10) {
        let mut machines = Machines::new(seed);
        (0..3).for_each(|machine| machines.start(machine, 3));
        machines.run_for(5000);
        assert_eq!(machines.append(0), 0);
        machines.cuts = [(0, 1), (0, 2)].into();
        machines.start(0, 3);
        machines.run_for(20_000);
        assert_eq!(machines.ready(), 2);
        machines.cuts.clear();
        machines.connect(0);
        machines.run_for(10_000);
        machines.assert_one_group(3, 1);
    }
}

#[test]
fn enough_empty_nodes_found_nothing_while_one_of_them_hears_a_group() {
    for seed in seeds(10) {
        let mut machines = Machines::new(seed);
        machines.put(9, Endpoint::found(NodeBuilder::new("old")).unwrap());
        assert_eq!(machines.append(9), 0);
        machines.cuts = [(0, 9), (1, 9)].into();
        (0..3).for_each(|machine| machines.start(machine, 3));
        machines.run_for(10_000);
        machines.assert_one_group(1, 1);
    }
}

#[test]
fn a_founder_that_meets_an_older_group_of_its_name_reports_it() {
    let mut machines = Machines::new(0);
    machines.put(0, Endpoint::found(NodeBuilder::new("n0")).unwrap());
    machines.put(1, Endpoint::join(NodeBuilder::new("n1")).unwrap());
    machines.run_for(2000);
    machines.put(0, Endpoint::found(NodeBuilder::new("n0")).unwrap());
    machines.run_for(4000);
    let status = machines.running[&0].node.status();
    assert!(status.problems.iter().any(|problem| problem.kind == ProblemKind::Refused), "{status}");
    assert!(machines.problems(0).contains("`n1`") && machines.problems(0).contains("founded separately"));
}

#[test]
fn a_founder_that_is_lost_before_its_group_has_its_voters_is_replaced() {
    for seed in seeds(10) {
        let mut machines = Machines::new(seed);
        (0..3).for_each(|machine| machines.start(machine, 3));
        machines.run_until_members(0, 1);
        machines.cuts.extend([(0, 2), (1, 2)]);
        machines.run_until_members(1, 2);
        machines.running.remove(&0);
        machines.cuts.clear();
        machines.run_for(3000);
        assert!(
            machines.problems(1).contains("its founder `n0` is out of reach"),
            "{}",
            machines.problems(1)
        );
        machines.start(0, 3);
        machines.run_for(20_000);
        machines.assert_one_group(3, 0);
    }
}

#[test]
fn a_founder_that_is_cut_off_joins_the_group_that_the_others_have_founded_meanwhile() {
    for seed in seeds(10) {
        let mut machines = Machines::new(seed);
        (0..4).for_each(|machine| machines.start(machine, 3));
        machines.run_until_members(0, 1);
        machines.cuts.extend([(0, 1), (0, 2), (0, 3)]);
        machines.run_for(25_000);
        machines.cuts.clear();
        machines.run_for(10_000);
        machines.assert_one_group(3, 0);
    }
}
