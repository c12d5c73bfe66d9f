//! Plays a script on a simulated group.

use std::collections::BTreeSet;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use cods_core::{Criterion, Error, ProblemKind, Space};
use cods_net::Sim;

use super::failure::{Cause, Finding, guarded};
use super::random::Random;
use super::script::{Script, Settings, Step};
use crate::record::{End, Entry};
use crate::value::shorten;
use crate::{ObjectOutput, Recorder};

/// Short, so that calls reach it within the partitions of a run.
const DEADLINE: Duration = Duration::from_millis(500);
/// How often operations that wait are polled.
const SLICE: Duration = Duration::from_millis(5);
/// How long operations may take to end, and members to return, once all faults have.
const RECOVERY: Duration = Duration::from_secs(120);
/// More than a recorder's default, as it is dropped after each run.
const RECORDER_BYTES: usize = 1 << 30;
/// How many of a run's distinct queries every node answers at its end.
const FINAL_QUERIES: usize = 24;

pub(super) type Work = Pin<Box<dyn Future<Output = Result<(), Error>>>>;
/// A name, and what starts the work.
pub(super) type Operation<C> = (String, Box<dyn Fn(Space<C>, Random) -> Work>);

struct Task {
    node: usize,
    line: usize,
    work: Work,
}

/// A line of the story, with the calls that its step made.
struct Line {
    text: String,
    calls: Vec<usize>,
}

pub(super) struct Stage<'a, C> {
    operations: &'a [Operation<C>],
    space: String,
    tasks: Vec<Task>,
    sim: Sim,
    nodes: usize,
    down: BTreeSet<usize>,
    lines: Vec<Line>,
    pub recorder: Recorder,
}

impl<'a, C: Criterion> Stage<'a, C> {
    pub fn new(operations: &'a [Operation<C>], settings: &Settings, script: &Script) -> Self {
        let (recorder, nodes) = (Recorder::with_limit(RECORDER_BYTES), settings.nodes);
        let builder = Sim::builder()
            .nodes(nodes)
            .voters(settings.voters)
            .seed(script.seed)
            .delay(Duration::from_millis(1)..=Duration::from_millis(script.longest_delay_millis))
            .loss(script.loss)
            .duplication(script.duplication)
            .magnify(script.magnification)
            .deadline(DEADLINE)
            .record(recorder.clone());
        let sim = if settings.has_shared_log { builder.shared_log() } else { builder }.build();
        let (tasks, down, lines) = Default::default();
        let mut stage = Self { operations, space: C::name(), tasks, sim, nodes, down, lines, recorder };
        if script.magnification > 1 {
            stage.tell(format!("objects count as {} times their size", script.magnification));
        }
        if script.loss > 0.0 {
            let (loss, duplication) = (100.0 * script.loss, 100.0 * script.duplication);
            stage.tell(format!("the network loses {loss:.0}% of frames and repeats {duplication:.0}%"));
        }
        stage
    }

    /// Takes the steps, ends all faults, and has every node answer final queries.
    pub fn play(&mut self, script: &Script) -> Result<(), Finding> {
        (0..self.nodes).for_each(|node| self.open(node));
        for step in &script.steps {
            self.take(*step)?;
            self.poll()?;
        }
        self.recover()?;
        self.ask_finals()
    }

    /// A node follows a criterion that is not built in only once its program has named it.
    fn open(&self, node: usize) {
        self.sim.node(node).space::<C>();
    }

    fn tell(&mut self, text: String) {
        self.lines.push(Line { text, calls: Vec::new() });
    }

    fn is_up(&self, node: usize) -> bool {
        node < self.nodes && !self.down.contains(&node)
    }

    fn take(&mut self, step: Step) -> Result<(), Finding> {
        match step {
            Step::Operation { node, operation, seed } if self.is_up(node) => {
                let (name, start) = &self.operations[operation];
                let work = start(self.sim.node(node).space(), Random::new(seed));
                self.tasks.push(Task { node, line: self.lines.len(), work });
                self.tell(format!("n{node} {name}"));
            }
            Step::Wait { millis } => {
                self.tell(format!("{millis} ms pass"));
                self.wait(Duration::from_millis(millis))?;
            }
            Step::Isolate(node) if node < self.nodes => {
                self.tell(format!("n{node} is cut off"));
                self.sim.partition(&[node], &Vec::from_iter(0..self.nodes));
            }
            Step::Cut { from, to } if from.max(to) < self.nodes => {
                self.tell(format!("what n{from} sends to n{to} is dropped"));
                self.sim.partition_one_way(&[from], &[to]);
            }
            Step::Heal => {
                self.tell("the network heals".into());
                self.sim.heal();
            }
            Step::Crash(node) if self.is_up(node) => {
                self.tell(format!("n{node} crashes"));
                self.crash(node);
            }
            Step::Restart(node) if node < self.nodes => {
                self.tell(format!("n{node} {}restarts", if self.is_up(node) { "crashes and " } else { "" }));
                // It may be unable to reach its group for now.
                _ = self.restart(node);
            }
            Step::Join => {
                let node = self.nodes;
                self.tell(format!("n{node} joins"));
                self.nodes += 1;
                match self.sim.add_node() {
                    Ok(_) => self.open(node),
                    Err(_) => self.crash(node),
                }
            }
            // Members that evict each other stay apart, so only one evicts.
            Step::Evict(node) if node < self.nodes && self.is_up(0) => {
                self.tell(format!("n0 evicts n{node}"));
                self.administer(0, self.sim.node(0).evict(&format!("n{node}")));
            }
            Step::SetVoters { node, voters } if self.is_up(node) => {
                let names: Vec<_> = (0..15)
                    .filter(|voter| voters >> voter & 1 == 1)
                    .map(|voter| format!("n{voter}"))
                    .collect();
                self.tell(format!("n{node} asks for the voters {}", names.join(", ")));
                self.administer(node, self.sim.node(node).set_voters(names));
            }
            Step::Freeze { node, millis } if self.is_up(node) => {
                self.tell(format!("n{node} freezes for {millis} ms"));
                self.sim.freeze(node, Duration::from_millis(millis));
            }
            Step::StallDisks { millis } => {
                self.tell(format!("all disks stall for {millis} ms"));
                (0..self.nodes).for_each(|node| self.sim.stall_disk(node, Duration::from_millis(millis)));
            }
            Step::PowerCut => {
                self.tell("all nodes crash and restart".into());
                (0..self.nodes).for_each(|node| self.crash(node));
                (0..self.nodes).for_each(|node| _ = self.restart(node));
            }
            Step::Wipe(node) if node < self.nodes => self.wipe(node)?,
            _ => {}
        }
        Ok(())
    }

    /// Lets a call run that may well fail.
    fn administer(&mut self, node: usize, call: cods_core::Call<()>) {
        self.tasks.push(Task {
            node,
            line: self.lines.len() - 1,
            work: Box::pin(async { call.await.or(Ok(())) }),
        });
    }

    /// The group first gets over the last fault, since two lost disks may be a lost majority. The steps that
    /// follow meet it while the node gets its vote back.
    fn wipe(&mut self, node: usize) -> Result<(), Finding> {
        self.tell(format!("all faults end, and then n{node} loses its disk and joins again"));
        self.recover()?;
        self.sim.restore(node, Default::default());
        self.restart(node)
            .map_err(|error| Cause::Malfunction.with(format_args!("n{node} cannot join again: {error}")))
    }

    fn crash(&mut self, node: usize) {
        self.sim.crash(node);
        self.tasks.retain(|task| task.node != node);
        self.down.insert(node);
    }

    fn restart(&mut self, node: usize) -> Result<(), Error> {
        self.crash(node);
        self.sim.restart(node)?;
        self.down.remove(&node);
        self.open(node);
        Ok(())
    }

    fn wait(&mut self, mut time: Duration) -> Result<(), Finding> {
        while !time.is_zero() {
            let slice = if self.tasks.is_empty() { time } else { time.min(SLICE) };
            self.sim.run_for(slice);
            self.poll()?;
            time -= slice;
        }
        Ok(())
    }

    fn poll(&mut self) -> Result<(), Finding> {
        let count = || self.recorder.with_entries(&self.space, <[Entry]>::len);
        for mut task in std::mem::take(&mut self.tasks) {
            let first = count();
            let polled = guarded(|| task.work.as_mut().poll(&mut Context::from_waker(Waker::noop())));
            let line = &mut self.lines[task.line];
            line.calls.extend(first..count());
            match polled? {
                Poll::Pending => self.tasks.push(task),
                Poll::Ready(Err(error)) if !is_expected(&error) => {
                    return Err(Cause::Malfunction.with(format_args!("{} failed: {error}", line.text)));
                }
                Poll::Ready(_) => {}
            }
        }
        Ok(())
    }

    fn recover(&mut self) -> Result<(), Finding> {
        self.sim.heal();
        for node in self.down.clone() {
            let restarted = self.restart(node);
            restarted
                .map_err(|error| Cause::Malfunction.with(format_args!("n{node} cannot restart: {error}")))?;
        }
        let end = self.sim.elapsed() + RECOVERY;
        while let Some(task) = self.tasks.first() {
            if self.sim.elapsed() > end {
                let text = &self.lines[task.line].text;
                return Err(Cause::Malfunction
                    .with(format_args!("{text} has not ended {RECOVERY:?} after the last fault")));
            }
            self.wait(SLICE)?;
        }
        loop {
            self.sim.settle();
            let mut problems = (0..self.nodes).flat_map(|node| {
                self.sim.node(node).status().problems.into_iter().map(move |problem| (node, problem))
            });
            // A generic type is unknown to a node until an operation there names it.
            match problems.find(|(_, problem)| {
                ![ProblemKind::Unused, ProblemKind::Untrimmed, ProblemKind::WeakLock].contains(&problem.kind)
            }) {
                None => return Ok(()),
                Some((_, problem)) if problem.kind == ProblemKind::Rejoining && self.sim.elapsed() < end => {}
                Some((node, problem)) => {
                    return Err(Cause::Malfunction.with(format_args!("n{node}: {problem}")));
                }
            }
        }
    }

    fn ask_finals(&mut self) -> Result<(), Finding> {
        let queries = self.recorder.with_entries(&self.space, |entries| {
            let (queries, mut known) =
                (entries.iter().filter(|entry| entry.op.is_query()), foldhash::HashSet::default());
            let distinct = queries.map(|entry| entry.op.clone()).filter(|op| known.insert(op.clone()));
            distinct.take(FINAL_QUERIES).collect::<Vec<_>>()
        });
        self.recorder.begin_final_queries();
        for node in 0..self.nodes {
            let space = self.sim.node(node).space::<C>().with_deadline(RECOVERY);
            let first = self.recorder.with_entries(&self.space, <[Entry]>::len);
            let calls: Vec<_> = queries.iter().map(|query| query.invocation.ask(&space)).collect();
            for (index, (call, query)) in (first..).zip(calls.into_iter().zip(&queries)) {
                let ending = call.wait();
                let is_answered = |entries: &[Entry]| entries.get(index).is_some_and(Entry::has_returned);
                if let (false, Err(error)) = (self.recorder.with_entries(&self.space, is_answered), ending) {
                    return Err(Cause::Malfunction
                        .with(format_args!("n{node} cannot answer {query} after the last fault: {error}")));
                }
            }
        }
        Ok(())
    }

    pub fn story(&self) -> Vec<String> {
        self.recorder.with_entries(&self.space, |entries| {
            let tell = |line: &Line| {
                let calls: Vec<_> = line.calls.iter().map(|&call| tell_call(&entries[call])).collect();
                if calls.is_empty() {
                    line.text.clone()
                } else {
                    format!("{}: {}", line.text, calls.join("; "))
                }
            };
            self.lines.iter().map(tell).collect()
        })
    }
}

/// Whether a fault, or a method that panics, can be the cause.
fn is_expected(error: &Error) -> bool {
    use Error::*;
    matches!(error, Aborted { .. } | Unknown { .. } | ResultLost { .. } | TimedOut { .. } | Panicked { .. })
}

fn tell_call(entry: &Entry) -> String {
    let op = shorten(&entry.op.to_string(), 120);
    match &entry.end {
        End::Returned(step) => match ObjectOutput::recorded(step.clone()).to_string() {
            result if result == "null" && !entry.op.is_query() => op,
            result => format!("{op} → {}", shorten(&result, 120)),
        },
        End::Void => format!("{op} (no effect)"),
        End::Unknown => format!("{op} (outcome unknown)"),
    }
}
