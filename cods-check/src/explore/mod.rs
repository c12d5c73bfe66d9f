//! Seeded runs of a user's operations under faults.
//!
//! A seed gives a [`script`], which a [`stage`] plays. Its recording is held against the [`rules`],
//! the [`invariants`] and the [`promises`], and a script that fails is shrunk.

mod allowance;
mod effect;
mod failure;
mod hints;
mod invariants;
mod promises;
mod random;
mod report;
mod rules;
mod samples;
mod script;
mod stage;

use std::fmt;
use std::ops::Range;
use std::rc::Rc;

use cods_core::{Connect, Handle, Space};

pub use self::failure::{Cause, Failure};
use self::failure::{Finding, guarded};
use self::invariants::Invariant;
pub use self::random::Random;
pub use self::report::Report;
use self::samples::Samples;
use self::script::{Script, Settings};
use self::stage::{Operation, Stage, Work};
use crate::{Criterion, Recording, States};

/// Runs your operations under the criterion `C` in many simulated groups, with partitions, loss,
/// duplication, crashes and restarts.
///
/// Every run must keep your invariants and what `C` promises. Your objects must be deterministic,
/// survive serialization, have queries that change nothing, and have true hints.
///
/// ```
/// use cods::{objects::Counter, prelude::*};
/// use cods_check::{Cause, Explorer};
///
/// let failure = Explorer::<CausalConvergence>::new()
///     .operation("book a seat", async |space, _| {
///         let taken = space.connect::<Counter>("taken");
///         if taken.read().await? < 1 {
///             taken.add(1).await?;
///         }
///         Ok(())
///     })
///     .invariant("one seat", |states| states.get::<Counter>("taken").read() <= 1)
///     .run()
///     .unwrap_err();
/// assert_eq!(failure.cause, Cause::Invariant("one seat".into()));
/// assert_eq!(failure.story.len(), 2, "{failure}"); // two nodes book it at once
/// ```
#[must_use = "an exploration does nothing until it is `run`"]
pub struct Explorer<C> {
    operations: Vec<Operation<C>>,
    invariants: Vec<Invariant>,
    promises: Vec<Criterion>,
    seeds: Range<u64>,
    settings: Settings,
}

impl<C: cods_core::Criterion> Explorer<C> {
    /// An exploration of 100 runs, each of 60 steps on a mesh of 3 nodes.
    pub fn new() -> Self {
        let settings = Settings {
            nodes: 3,
            steps: 60,
            voters: 1,
            has_wipes: false,
            has_shared_log: false,
            has_crashes: true,
            has_joins: false,
            has_evictions: false,
            has_search: true,
        };
        let promises = promises::built_in(&C::name());
        Self { operations: Vec::new(), invariants: Vec::new(), promises, seeds: 0..100, settings }
    }

    /// Adds something that a program does. Steps start it on any node, also while others wait.
    ///
    /// It may make any calls and assert on their results, and may wait for nothing else. It is
    /// dropped if its node crashes. The errors that faults cause, and [`Error::Panicked`], end it
    /// quietly; any other error is a failure.
    ///
    /// [`Error::Panicked`]: cods_core::Error::Panicked
    pub fn operation<R>(
        mut self,
        name: &str,
        operation: impl AsyncFn(&Space<C>, &mut Random) -> cods_core::Result<R> + 'static,
    ) -> Self {
        let operation = Rc::new(operation);
        let start = move |space, mut random| -> Work {
            let operation = operation.clone();
            Box::pin(async move { operation(&space, &mut random).await.map(drop) })
        };
        self.operations.push((name.to_owned(), Box::new(start)));
        self
    }

    /// Adds an operation that makes one call of the object with this name.
    ///
    /// ```
    /// use cods::objects::{Set, SetOp};
    ///
    /// cods_check::Explorer::<cods::prelude::StrongUpdate>::new()
    ///     .object::<Set<u8>>("primes", |random| {
    ///         let value = random.range(0..4);
    ///         random.pick(&[SetOp::Insert { value }, SetOp::Remove { value }, SetOp::Read])
    ///     })
    /// #   .seeds(0..5)
    ///     .run()?;
    /// # Ok::<(), cods_check::Failure>(())
    /// ```
    pub fn object<T: Connect>(self, name: &str, op: impl Fn(&mut Random) -> T::Op + 'static) -> Self {
        let name = name.to_owned();
        self.operation("calls", async move |space, random| space.connect::<T>(&name).call(op(random)).await)
    }

    /// Adds something that must be true of every state that any node reaches, tentative or final.
    pub fn invariant(mut self, name: &str, holds: impl Fn(&States) -> bool + 'static) -> Self {
        self.invariants.push((name.to_owned(), Box::new(holds)));
        self
    }

    /// Adds a criterion that every history must satisfy. Those that a built-in `C` guarantees are
    /// there already. At the end of a run every node repeats the run's queries, as final ones.
    ///
    /// These allowances are made, and counted in [`Report::excused`]. `update` gets none.
    ///
    /// - For `pipelined`, `causal` and `strong-causal`, a node that takes over a snapshot goes on as
    ///   a new process, since it takes over another's order.
    /// - An evicted node issues again the updates that its group lacks, which moves them in the order.
    ///   `strong-update` and `causal-convergence` ignore results that came from such an update before
    ///   it moved. `weak-causal`, `causal` and `strong-causal` ignore only those of other nodes.
    pub fn promises(mut self, criterion: Criterion) -> Self {
        self.promises.push(criterion);
        self
    }

    /// The seeds to run. Default: `0..100`.
    pub fn seeds(self, seeds: Range<u64>) -> Self {
        Self { seeds, ..self }
    }

    /// How many nodes a run starts with. Default: 3.
    pub fn nodes(mut self, nodes: usize) -> Self {
        self.settings.nodes = nodes;
        self
    }

    /// How many of those are voters. With more than one, runs also change the voters and freeze nodes.
    /// Default: 1, a fixed primary.
    pub fn voters(mut self, voters: usize) -> Self {
        self.settings.voters = voters;
        self
    }

    /// Lets nodes lose their disks and join again, one at a time and with three voters or more. The node's
    /// own updates have reached the others by then.
    pub fn wipes(mut self) -> Self {
        self.settings.has_wipes = true;
        self
    }

    /// How many steps a run has, about two in three of which are operations. Default: 60.
    pub fn steps(mut self, steps: usize) -> Self {
        self.settings.steps = steps;
        self
    }

    /// Runs the group over a shared log, as on NATS, and not over a mesh.
    pub fn shared_log(mut self) -> Self {
        self.settings.has_shared_log = true;
        self
    }

    /// Lets up to two more nodes join during a run.
    pub fn joins(mut self) -> Self {
        self.settings.has_joins = true;
        self
    }

    /// Lets node 0 evict others, which go on working and return.
    pub fn evictions(mut self) -> Self {
        self.settings.has_evictions = true;
        self
    }

    /// Leaves out crashes and restarts.
    pub fn without_crashes(mut self) -> Self {
        self.settings.has_crashes = false;
        self
    }

    /// Fails a run as [`Cause::Undecided`] unless what its calls saw shows each promise, even if its
    /// results have another explanation. That is the sharper test of a criterion's algorithm.
    pub fn without_search(mut self) -> Self {
        self.settings.has_search = false;
        self
    }

    /// Runs every seed. An exploration that is over within one second of the wall clock waits for
    /// the next, to notice updates that read the time in seconds.
    ///
    /// # Errors
    ///
    /// The first failure, shrunk.
    ///
    /// # Panics
    ///
    /// If there is no operation, seed, node or step, or if `C` is not built in and there is neither
    /// a promise nor an invariant.
    pub fn run(&self) -> Result<Report, Failure> {
        assert!(!self.operations.is_empty(), "an exploration needs an `operation` or an `object`");
        assert!(
            !self.seeds.is_empty() && self.settings.nodes > 0 && self.settings.steps > 0,
            "an exploration needs a seed, a node and a step"
        );
        assert!(
            !self.promises.is_empty() || !self.invariants.is_empty(),
            "`{}` is not built in: say what it `promises`, or give an `invariant`",
            C::name()
        );
        let (mut report, mut samples) = (Report::default(), Samples::default());
        let explored = self.seeds.clone().try_for_each(|seed| {
            let script = Script::draw(seed, &self.settings, self.operations.len());
            self.attempt(&script, &mut report, &mut samples).map_err(|failure| self.shrink(script, failure))
        });
        let failure =
            |(seed, Finding { cause, details })| Failure { seed, cause, details, story: Vec::new() };
        // A call that reads the clock is the likely cause of whatever else has gone wrong.
        if !explored.as_ref().is_err_and(|failure| failure.cause == Cause::Nondeterministic) {
            samples.check().map_err(failure)?;
        }
        explored.map(|()| report)
    }

    fn shrink(&self, script: Script, mut failure: Failure) -> Failure {
        script.shrink(|shorter| {
            let found = self.attempt(shorter, &mut Report::default(), &mut Samples::default()).err();
            let is_alike = |found: &Failure| match (&failure.cause, &found.cause) {
                (Cause::Undecided(asked), Cause::Violated(violated)) => asked == violated,
                (cause, other) => cause == other,
            };
            found.filter(is_alike).map(|found| failure = found).is_some()
        });
        failure
    }

    fn attempt(&self, script: &Script, report: &mut Report, samples: &mut Samples) -> Result<(), Failure> {
        let mut stage = Stage::new(&self.operations, &self.settings, script);
        let played = guarded(|| stage.play(script)).flatten();
        let judged = guarded(|| {
            let recording =
                stage.recorder.recording::<C>().map_err(|error| Cause::Malfunction.with(error))?;
            // An object that breaks the rules is the likely cause of whatever else went wrong.
            let calls: Vec<_> =
                recording.entries.iter().filter(|entry| !entry.is_final).map(|entry| &entry.op).collect();
            rules::check(&calls, |state, op| samples.take(script.seed, state, op))?;
            let judged = played.and_then(|()| self.judge(&recording, report)).and_then(|()| {
                let strong =
                    stage.recorder.strong_recording::<C>().map_err(|error| Cause::Malfunction.with(error))?;
                promises::check(&strong, Criterion::Linearizable, &self.settings, report)
            });
            judged.or_else(|finding| rules::check_each_order(&recording).and(Err(finding)))
        });
        judged.flatten().map_err(|Finding { cause, details }| Failure {
            seed: script.seed,
            cause,
            details,
            story: stage.story(),
        })
    }

    fn judge(&self, recording: &Recording, report: &mut Report) -> Result<(), Finding> {
        let returned = recording.returned().count();
        report.runs += 1;
        report.returned += returned as u64;
        report.unanswered += (recording.entries.len() - returned) as u64;
        invariants::check(recording, &self.invariants)?;
        self.promises
            .iter()
            .try_for_each(|&criterion| promises::check(recording, criterion, &self.settings, report))
    }
}

impl<C: cods_core::Criterion> Default for Explorer<C> {
    fn default() -> Self {
        Self::new()
    }
}

impl<C> fmt::Debug for Explorer<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Explorer")
            .field("operations", &Vec::from_iter(self.operations.iter().map(|(name, _)| name)))
            .field("invariants", &Vec::from_iter(self.invariants.iter().map(|(name, _)| name)))
            .field("promises", &self.promises)
            .field("seeds", &self.seeds)
            .field("settings", &self.settings)
            .finish()
    }
}
