//! Mixed groups of an old and a new program, through upgrade, rollback and upgrade again.
//!
//! An old node may pause or ask for an upgrade. It never loses a field, and nobody has diverged.

use std::marker::PhantomData;
use std::time::Duration;

use cods::prelude::*;
use cods::{Error, Problem, ProblemKind};
use fastrand::Rng;

use crate::programs::{Place, new, old};
use crate::seeds::seeds;
use crate::support::{A_WHILE, assert_well, reboot};

const MOST_NODES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Program {
    Old,
    New,
}

fn old<C: Criterion>(sim: &Sim, node: usize) -> old::SharedCatalogue<C> {
    sim.node(node).space::<C>().connect::<old::Catalogue>("catalogue")
}

fn new<C: Criterion>(sim: &Sim, node: usize) -> new::SharedCatalogue<C> {
    sim.node(node).space::<C>().connect::<new::Catalogue>("catalogue")
}

/// One run has the field in one place only, so that noticing it in another cannot hide a loss.
struct Group<C> {
    sim: Sim,
    random: Rng,
    place: Place,
    programs: Vec<Program>,
    /// What all updates that were issued add up to.
    expected: new::Catalogue,
    /// The entries whose callers could not tell whether they took effect.
    doubtful: Vec<u32>,
    /// The first report of one. It is judged last, so that it does not hide a loss.
    divergence: Option<Problem>,
    story: Vec<String>,
    criterion: PhantomData<C>,
}

impl<C: Criterion> Group<C> {
    fn explore(place: Place, seed: u64) {
        let mut group = Self {
            sim: Sim::builder().nodes(2).seed(seed).build(),
            random: Rng::with_seed(seed << 8 | place as u64),
            place,
            programs: vec![Program::Old; 2],
            expected: new::Catalogue::default(),
            doubtful: Vec::new(),
            divergence: None,
            story: Vec::new(),
            criterion: PhantomData,
        };
        (0..2).for_each(|node| group.run(node, Program::Old));
        group.live(Program::Old);
        for program in [Program::New, Program::Old, Program::New] {
            while let Some(node) = group.one_without(program) {
                reboot(&group.sim, node);
                group.run(node, program);
                group.live(program);
            }
        }
        group.assert_whole();
    }

    fn one_without(&mut self, program: Program) -> Option<usize> {
        let others: Vec<_> =
            (0..self.programs.len()).filter(|node| self.programs[*node] != program).collect();
        self.random.choice(others)
    }

    /// Gives a node that has just started its program.
    fn run(&mut self, node: usize, program: Program) {
        self.story.push(format!("n{node} starts as {program:?}"));
        self.programs[node] = program;
        match program {
            Program::Old => drop(old::<C>(&self.sim, node)),
            Program::New => drop(new::<C>(&self.sim, node)),
        }
    }

    /// A few events, while the group is on its way to `goal`.
    fn live(&mut self, goal: Program) {
        for _ in 0..self.random.u8(1..6) {
            let node = self.random.usize(..self.programs.len());
            match self.random.u8(..10) {
                0..5 => self.write(node),
                5 => self.restart(node),
                6 if self.programs.len() < MOST_NODES => self.join(self.programs[node], goal),
                _ => {
                    self.story.push("all rest".into());
                    self.sim.run_for(A_WHILE);
                }
            }
            self.sim.run_for(Duration::from_millis(self.random.u64(..40)));
            self.watch_for_divergence();
        }
    }

    fn write(&mut self, node: usize) {
        let (sim, place, id) = (&self.sim, self.place, self.story.len() as u32);
        let note = if self.programs[node] == Program::New { self.random.u32(..4) } else { 0 };
        let call = match (self.programs[node], place) {
            (Program::Old, Place::Top) => old::<C>(sim, node).add_at_top(old::leaf(id, note)),
            (Program::Old, _) => old::<C>(sim, node).add(id, old::entry(place, id, note)),
            // A new method pauses old nodes, which hides how they treat arguments. It is rare.
            _ if self.random.u8(..6) == 0 => new::<C>(sim, node).build(place, id, note),
            (_, Place::Top) => new::<C>(sim, node).add_at_top(new::leaf(id, note)),
            _ => new::<C>(sim, node).add(id, new::entry(place, id, note)),
        };
        let result = call.wait();
        self.story.push(format!("n{node} writes entry {id} with note {note}: {result:?}"));
        match result {
            Ok(()) | Err(Error::ResultLost { .. }) => {}
            Err(Error::Unknown { .. }) if self.programs.contains(&Program::Old) => self.doubtful.push(id),
            Err(Error::Paused { .. }) if self.programs[node] == Program::Old => return,
            Err(error) => panic!("{error}"),
        }
        self.expected.build(place, id, note);
    }

    fn restart(&mut self, node: usize) {
        if self.random.bool() {
            reboot(&self.sim, node);
        } else {
            self.story.push(format!("n{node} crashes"));
            self.sim.node(node).flush().wait().and(self.sim.restart(node)).unwrap();
        }
        self.run(node, self.programs[node]);
    }

    fn join(&mut self, present: Program, goal: Program) {
        let (node, program) = (self.programs.len(), if self.random.bool() { present } else { goal });
        self.story.push(format!("n{node} joins"));
        self.sim.add_node().unwrap();
        self.programs.push(program);
        self.run(node, program);
    }

    fn watch_for_divergence(&mut self) {
        let mut problems = (0..self.programs.len()).flat_map(|node| self.sim.node(node).status().problems);
        let found = problems.find(|problem| problem.kind == ProblemKind::Diverged);
        self.divergence = self.divergence.take().or(found);
    }

    fn assert_whole(&mut self) {
        self.sim.settle();
        let read = |node| new::<C>(&self.sim, node).all().wait().unwrap();
        let first = read(0);
        for id in self.doubtful.iter().filter(|id| !first.entries.contains_key(id)) {
            self.expected.entries.remove(id);
            self.expected.note.remove(id);
        }
        (0..self.programs.len()).for_each(|node| assert_eq!(read(node), self.expected, "at n{node}"));
        assert_eq!(self.divergence, None);
        assert_well(&self.sim, self.programs.len());
    }
}

impl<C> Drop for Group<C> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.story.join("\n"));
        }
    }
}

macro_rules! for_places {
    ($($test:ident $place:ident),+) => {
        mod a_new_field_survives_old_nodes {
            use super::*;
            $(
                #[test]
                fn $test() {
                    for seed in seeds(12) {
                        match seed % 3 {
                            0 => Group::<Linearizable>::explore(Place::$place, seed),
                            _ => Group::<CausalConvergence>::explore(Place::$place, seed),
                        }
                    }
                }
            )+
        }
    };
}

for_places!(
    at_the_top Top, in_a_struct Struct, in_a_vector Vec, in_the_value_of_a_map MapValue, in_an_option Option,
    in_a_tuple Tuple, in_a_variant Variant, in_a_tagged_enum Tagged, in_an_adjacently_tagged_enum Adjacent,
    in_an_untagged_enum Untagged, in_a_flattened_struct Flattened, beside_its_namesake Namesake,
    deep_down Deep
);

/// Node 1 is old, and a call of a new method is on its way to it.
fn about_to_pause<C: Criterion>() -> Sim {
    let sim = Sim::builder().nodes(2).build();
    let (new, _) = (new::<C>(&sim, 0), old::<C>(&sim, 1));
    new.build(Place::Struct, 1, 1).wait().unwrap();
    sim
}

fn assert_not_caught_up_until_upgraded<C: Criterion>(sim: &Sim) {
    for members in [Members::All, Members::Reachable] {
        let result = sim.node(1).caught_up(members).wait();
        assert!(matches!(result, Err(Error::Paused { .. })), "{}: {result:?}", C::name());
    }
    reboot(sim, 1);
    let upgraded = new::<C>(sim, 1);
    sim.node(1).caught_up(Members::All).wait().unwrap();
    assert_eq!(upgraded.all().wait().unwrap().entries.len(), 1);
}

#[test]
fn a_paused_node_has_not_caught_up() {
    let [weak, strong] = [about_to_pause::<CausalConvergence>(), about_to_pause::<Linearizable>()];
    weak.settle();
    assert_not_caught_up_until_upgraded::<CausalConvergence>(&weak);
    strong.settle();
    assert_not_caught_up_until_upgraded::<Linearizable>(&strong);
}

#[test]
fn a_node_that_pauses_while_it_catches_up_says_so() {
    assert_not_caught_up_until_upgraded::<CausalConvergence>(&about_to_pause::<CausalConvergence>());
}
