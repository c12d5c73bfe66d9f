//! What exploration finds in users' objects, and what it leaves alone.

use std::cell::Cell;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::SystemTime;

use cods::Connect;
use cods::objects::Counter;
use cods::prelude::*;
use cods_check::{Cause, Explorer, Failure, Random};
use serde::{Deserialize, Serialize};

fn explorer() -> Explorer<CausalConvergence> {
    Explorer::new().seeds(0..20)
}

fn failure<T: Connect>(cause: Cause, op: impl Fn(&mut Random) -> T::Op + 'static) -> Failure {
    let failure = explorer().object::<T>("it", op).run().unwrap_err();
    assert_eq!(failure.cause, cause, "{failure}");
    assert!(failure.story.len() <= 6, "{failure}");
    failure
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Careless {
    number: u64,
    table: HashMap<u8, u8>,
    reads: Cell<u32>,
    #[serde(skip)]
    hidden_reads: Cell<u32>,
    #[serde(skip)]
    hidden: u64,
    #[serde(skip_deserializing)]
    unread: u64,
}

#[cods::object]
impl Careless {
    #[update]
    fn stamp(&mut self, unit_nanos: u64) {
        self.number = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64 / unit_nanos;
    }

    #[update]
    fn toss(&mut self) {
        self.number = fastrand::u64(..2);
    }

    #[update]
    fn put(&mut self, key: u8) {
        self.table.insert(key, key);
    }

    #[update]
    fn take_any(&mut self) {
        self.table.keys().next().copied().map(|key| self.table.remove(&key));
    }

    #[query]
    fn count_visibly(&self) {
        self.reads.set(self.reads.get() + 1);
    }

    #[query]
    fn count_secretly(&self) -> u32 {
        self.hidden_reads.replace(self.hidden_reads.get() + 1)
    }

    #[update]
    fn hide(&mut self) -> u64 {
        self.hidden += 1;
        self.hidden
    }

    #[update]
    fn write_only(&mut self) {
        self.unread += 1;
    }
}

#[test]
fn an_update_that_reads_a_fine_or_a_coarse_clock_is_caught() {
    for unit_nanos in [1, 1_000_000, 1_000_000_000] {
        let stamp =
            explorer().seeds(0..1).object::<Careless>("it", move |_| CarelessOp::Stamp { unit_nanos });
        let failure = stamp.run().unwrap_err();
        assert!(
            failure.cause == Cause::Nondeterministic && failure.details.contains("it.stamp("),
            "{failure}"
        );
    }
}

#[test]
fn a_clock_is_named_as_the_cause_of_another_failure() {
    let stamp = explorer().object::<Careless>("it", |_| CarelessOp::Stamp { unit_nanos: 1_000_000_000 });
    let stamp = stamp.invariant("zero", |states| states.get::<Careless>("it").number == 0);
    assert_eq!(stamp.run().unwrap_err().cause, Cause::Nondeterministic);
}

#[test]
fn an_update_that_tosses_a_coin_is_caught() {
    failure::<Careless>(Cause::Nondeterministic, |_| CarelessOp::Toss);
}

#[test]
fn an_update_that_follows_the_order_of_a_hash_map_is_caught() {
    let failure = explorer().object::<Careless>("it", |random| match random.chance(0.8) {
        true => CarelessOp::Put { key: random.range(0..200) },
        false => CarelessOp::TakeAny,
    });
    let failure = failure.run().unwrap_err();
    assert!(
        failure.cause == Cause::Nondeterministic && failure.details.contains("it.take_any()"),
        "{failure}"
    );
}

#[test]
fn a_query_that_mutates_a_cell_is_caught() {
    assert_eq!(failure::<Careless>(Cause::MutatingQuery, |_| CarelessOp::CountVisibly).story.len(), 1);
}

#[test]
fn a_query_that_mutates_an_unserialized_cell_is_caught_by_its_results() {
    assert_eq!(failure::<Careless>(Cause::MutatingQuery, |_| CarelessOp::CountSecretly).story.len(), 2);
}

#[test]
fn a_skipped_field_that_matters_is_caught() {
    assert_eq!(failure::<Careless>(Cause::Serialization, |_| CarelessOp::Hide).story.len(), 2);
}

#[test]
fn a_field_that_is_not_read_back_is_caught() {
    let failure = failure::<Careless>(Cause::Serialization, |_| CarelessOp::WriteOnly);
    assert!(failure.details.contains("is read back as"), "{failure}");
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Boastful {
    number: i64,
    table: BTreeMap<u8, u8>,
    last_key: u8,
}

/// As `assert!`, without the panic hook's output.
fn require(condition: bool) {
    if !condition {
        std::panic::resume_unwind(Box::new("refused"));
    }
}

#[cods::object]
impl Boastful {
    #[update(commutes)]
    fn set(&mut self, number: i64) {
        self.number = number;
    }

    /// Every order leaves the same state, but not the same call panics.
    #[update(commutes)]
    fn claim(&mut self) {
        require(self.number == 0);
        self.number = 1;
    }

    #[update(key = key)]
    fn touch(&mut self, key: u8) {
        self.last_key = key;
    }

    #[update(key = key, overwrites)]
    fn increment(&mut self, key: u8) {
        *self.table.entry(key).or_default() += 1;
    }

    #[update(key = key, overwrites)]
    fn create(&mut self, key: u8) {
        require(self.table.insert(key, 1).is_none());
    }
}

#[test]
fn each_false_hint_is_caught_by_name_with_two_updates() {
    let cases: [(_, fn(&mut Random) -> _); 5] = [
        ("`commutes`", |random| BoastfulOp::Set { number: random.range(0..9) }),
        ("`commutes`", |_| BoastfulOp::Claim),
        ("`key`", |random| BoastfulOp::Touch { key: random.range(0..9) }),
        ("`overwrites`", |random| BoastfulOp::Increment { key: random.range(0..3) }),
        ("`overwrites`", |random| BoastfulOp::Create { key: random.range(0..3) }),
    ];
    for (hint, op) in cases {
        let failure = failure::<Boastful>(Cause::FalseHint, op);
        assert!(failure.details.starts_with(hint) && failure.story.len() == 2, "{failure}");
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Careful {
    tags: HashMap<u8, HashSet<u8>>,
    rolls: Vec<(u64, SystemTime)>,
    #[serde(skip)]
    cached_size: Cell<Option<usize>>,
}

#[cods::object]
impl Careful {
    #[update(key = key)]
    fn tag(&mut self, key: u8, tag: u8) -> HashSet<u8> {
        require(tag != 13);
        self.cached_size.set(None);
        self.tags.entry(key).or_default().insert(tag);
        self.tags[&key].clone()
    }

    #[update(key = key, overwrites)]
    fn retag(&mut self, key: u8, tags: HashSet<u8>) {
        require(!tags.contains(&13));
        self.cached_size.set(None);
        self.tags.insert(key, tags);
    }

    #[update]
    fn roll(&mut self, context: &Context) -> u64 {
        self.rolls.push((context.random(), context.time()));
        context.random()
    }

    #[query]
    fn all(&self) -> &HashMap<u8, HashSet<u8>> {
        &self.tags
    }

    #[query]
    fn size(&self) -> usize {
        self.cached_size.set(self.cached_size.get().or(Some(self.tags.len())));
        self.cached_size.get().unwrap()
    }

    #[query]
    fn tags_of(&self, key: u8) -> usize {
        require(self.tags.contains_key(&key));
        self.tags[&key].len()
    }
}

#[test]
fn hash_tables_a_context_a_cache_panics_and_true_hints_are_not_reported() {
    let explorer = explorer().object::<Careful>("it", |random| {
        use CarefulOp::*;
        let (key, tag) = (random.range(0..8), random.range(0..20));
        let tags = (0..5).map(|_| random.range(0..40)).collect();
        random.pick(&[
            Tag { key, tag },
            Tag { key, tag },
            Retag { key, tags },
            Roll,
            All,
            Size,
            TagsOf { key },
        ])
    });
    assert_eq!(explorer.without_search().run().unwrap().runs, 20);
}

fn overbooking() -> Explorer<CausalConvergence> {
    explorer()
        .operation("books", async |space, _| {
            let taken = space.connect::<Counter>("taken");
            if taken.read().await? < 2 { taken.add(1).await } else { Ok(()) }
        })
        .operation("looks", async |space, _| space.connect::<Counter>("taken").read().await)
        .invariant("two seats", |states| states.get::<Counter>("taken").read() <= 2)
}

#[test]
fn a_failure_is_a_short_story_that_its_seed_replays() {
    let failure = overbooking().seeds(5..20).run().unwrap_err();
    assert_eq!(failure.cause, Cause::Invariant("two seats".into()));
    assert!(failure.story.iter().all(|line| line.ends_with("; taken.add(1)")), "{failure}");
    assert_eq!(failure.story.len(), 3, "{failure}");
    assert!(failure.details.contains(r#"cods::Counter "taken" = {"sum": 3}"#), "{failure}");
    assert!(failure.to_string().ends_with(&format!("`.seeds({}..{})`", failure.seed, failure.seed + 1)));
    assert_eq!(overbooking().seeds(failure.seed..failure.seed + 1).run().unwrap_err(), failure);
}

#[test]
fn a_panic_in_an_operation_is_a_failure() {
    let explorer = explorer().operation("counts", async |space, _| {
        let counter = space.connect::<Counter>("count");
        counter.add(1).await?;
        require(counter.read().await? < 2);
        Ok(())
    });
    let failure = explorer.run().unwrap_err();
    assert_eq!((&failure.cause, &*failure.details), (&Cause::Panicked, "refused"));
    assert!(failure.story.last().unwrap().ends_with("count.read() → 2"), "{failure}");
}

#[test]
fn an_error_that_no_fault_explains_and_an_endless_wait_are_failures() {
    let long_name = explorer()
        .operation("adds", async |space, _| space.connect::<Counter>(&"x".repeat(99_999)).add(1).await);
    let endless =
        explorer().steps(3).operation("hangs", async |_, _| std::future::pending::<cods::Result<()>>().await);
    for (explorer, details) in [(long_name, "adds failed: the limit"), (endless, "hangs has not ended")] {
        let failure = explorer.run().unwrap_err();
        assert!(failure.cause == Cause::Malfunction && failure.details.contains(details), "{failure}");
    }
}

#[test]
fn a_refused_witness_is_no_failure_if_the_results_have_another_explanation() {
    let blind = || {
        let blind =
            explorer().operation("adds", async |space, _| space.connect::<Counter>("count").add(1).await);
        blind.steps(12).promises(cods_check::Criterion::Sequential)
    };
    assert!(blind().run().unwrap().searched > 0);
    let failure = blind().without_search().run().unwrap_err();
    assert_eq!(failure.cause, Cause::Undecided(cods_check::Criterion::Sequential));
}

#[test]
#[should_panic(expected = "needs an `operation`")]
fn an_exploration_with_nothing_to_do_is_refused() {
    _ = explorer().run();
}
