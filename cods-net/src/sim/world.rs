//! The machines of a simulation, and carrying out what their nodes ask for.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use cods_core::driver::{Config, Driver, Input, Output, Start, TICK};
use cods_core::{Link, Result};

use super::builder::Settings;
use super::computer::{Backup, Computer, Signals, SimHost};
use super::shared_log::{self, LogEvent, SimLog};
use super::wire::{Quality, Wire};
use crate::builder::DEFAULT_JOIN_PATIENCE;
use cods_core::driver::Job;

/// Longer than any timer that makes a node try again, with the delays still to be added.
const QUIET: Duration = Duration::from_millis(3200);
const MAX_DISK_MICROS: u64 = 2000;
/// A job takes longer with magnified objects, up to so many times.
const MAX_JOB_MICROS: u64 = 500;
const MAX_JOB_FACTOR: u32 = 200;

pub(super) enum SimEvent {
    Tick,
    Frame {
        from: usize,
        to: usize,
        bytes: Vec<u8>,
    },
    /// A link goes down and comes up again at one end.
    Reconnect {
        from: usize,
        to: usize,
    },
    Written {
        node: usize,
        run: u64,
    },
    Work {
        node: usize,
        run: u64,
        job: Job,
    },
    Log(LogEvent),
}

impl From<LogEvent> for SimEvent {
    fn from(event: LogEvent) -> Self {
        Self::Log(event)
    }
}

pub(super) struct World {
    settings: Settings,
    itself: Weak<Mutex<World>>,
    wire: Wire<SimEvent>,
    log: SimLog,
    computers: Vec<Computer>,
    signals: Arc<Signals>,
    ready_at: Duration,
    /// The leader of each term. `None` once a disk has gone back in time, which can make it two.
    leaders: Option<BTreeMap<(u64, u64), u64>>,
    outputs: Vec<Output>,
}

pub(super) fn lock(world: &Mutex<World>) -> MutexGuard<'_, World> {
    world.lock().unwrap_or_else(PoisonError::into_inner)
}

impl World {
    pub fn new(settings: Settings, itself: Weak<Mutex<Self>>) -> Self {
        let mut wire = Wire::new(settings.hazards.clone(), settings.seed);
        wire.schedule(TICK, SimEvent::Tick);
        let (log, computers, signals, ready_at, outputs) = Default::default();
        Self {
            settings,
            itself,
            wire,
            log,
            computers,
            signals,
            ready_at,
            leaders: Some(BTreeMap::new()),
            outputs,
        }
    }

    pub fn wire(&mut self) -> &mut Wire<SimEvent> {
        &mut self.wire
    }

    /// The time since the group was ready.
    pub fn elapsed(&self) -> Duration {
        self.wire.now() - self.ready_at
    }

    /// Starts the first nodes, and lets them meet over a perfect network.
    pub fn found(&mut self) -> Result<()> {
        let nodes: Vec<_> = (0..self.settings.nodes).map(|_| self.add(None)).collect();
        let names = self.computers.iter().map(|computer| computer.name().into()).collect();
        let start = Start::Together(self.wire.random().u64(..), names, self.settings.voters);
        nodes.iter().try_for_each(|node| self.start(*node, start.clone()))?;
        nodes.iter().try_for_each(|node| self.await_ready(*node))?;
        self.run_for(TICK * (2 + 2 * nodes.len().div_ceil(8) as u32));
        while self.settings.voters > 1
            && !self.settings.has_shared_log
            && self.computers.iter().any(|computer| computer.node().status().leader.is_none())
        {
            self.run_for(TICK);
        }
        self.wire.set_quality(Quality::Rough);
        self.wire.reset_traffic();
        self.ready_at = self.wire.now();
        Ok(())
    }

    pub fn computer(&mut self, node: usize) -> &mut Computer {
        let count = self.computers.len();
        self.computers
            .get_mut(node)
            .unwrap_or_else(|| panic!("there is no node {node}: the simulation has {count}"))
    }

    pub fn add(&mut self, copy_of: Option<usize>) -> usize {
        let computer = match copy_of.map(|original| self.computer(original)) {
            Some(original) => Computer::new(original.name().into(), original.disk()),
            None => Computer::new(format!("n{}", self.computers.len()), Backup::default()),
        };
        self.leaders.take_if(|_| copy_of.is_some());
        self.computers.push(computer);
        self.computers.len() - 1
    }

    fn start(&mut self, node: usize, start: Start) -> Result<()> {
        let (settings, computer, world) = (&self.settings, &mut self.computers[node], self.itself.clone());
        let config = Config {
            name: computer.name().into(),
            group: "sim".into(),
            address: None,
            start: if settings.has_shared_log {
                Start::SharedLog(shared_log::SNAPSHOT_AFTER_BYTES)
            } else {
                start
            },
            limits: settings.limits.clone(),
            deadline: settings.deadline,
            join_patience: DEFAULT_JOIN_PATIENCE,
            seed: self.wire.random().u64(..),
            observer: settings.observer.clone(),
        };
        let step = Box::new(move || world.upgrade().map(|world| lock(&world).step()).is_some());
        let host = SimHost {
            node,
            signals: self.signals.clone(),
            shift: computer.clock_shift(),
            files: computer.files(),
            step,
        };
        let started = Driver::start(config, host, settings.has_disks.then(|| computer.disk().records))?;
        computer.run(started, self.wire.now());
        self.signals.wake(node);
        if self.settings.has_shared_log {
            self.input(node, self.log.bounds(&self.wire, node));
        } else {
            (0..self.computers.len())
                .filter(|other| *other != node)
                .for_each(|other| self.reconnect(node, other));
        }
        Ok(())
    }

    pub fn start_and_join(&mut self, node: usize) -> Result<()> {
        self.start(node, Start::Join)?;
        self.await_ready(node)
    }

    fn await_ready(&mut self, node: usize) -> Result<()> {
        while self.computers[node].driver().is_some_and(|driver| !driver.is_ready()) {
            self.step();
        }
        self.computers[node].failure().map_or(Ok(()), Err)
    }

    pub fn crash(&mut self, node: usize) {
        let survives = self.wire.random().bool();
        self.computer(node).crash(survives);
        self.log.disconnect(node);
    }

    pub fn restore(&mut self, node: usize, disk: Backup) {
        self.crash(node);
        self.leaders.take_if(|_| !disk.records.is_empty());
        self.computers[node].replace_disk(disk);
    }

    fn reconnect(&mut self, one: usize, other: usize) {
        for (from, to) in [(one, other), (other, one)] {
            self.wire.schedule(Duration::ZERO, SimEvent::Reconnect { from, to });
        }
    }

    fn input(&mut self, node: usize, input: Input<'_>) {
        if let Some(driver) = self.computers[node].awake(self.wire.now()) {
            driver.input(input);
            self.poll(node);
        }
    }

    fn poll(&mut self, node: usize) {
        let Some(driver) = self.computers[node].awake(self.wire.now()) else { return };
        let mut outputs = std::mem::take(&mut self.outputs);
        let running = driver.poll(&mut outputs);
        outputs.drain(..).for_each(|output| self.perform(node, output));
        self.outputs = outputs;
        if let Err(error) = running {
            self.crash(node);
            self.computers[node].note_failure(error);
        }
    }

    fn perform(&mut self, node: usize, output: Output) {
        let run = self.computers[node].run_number();
        match output {
            Output::Send(Link(to), bytes) => self.send(node, to as usize, bytes),
            Output::SendChunk(link, chunk) => {
                chunk.into_frame().into_iter().for_each(|frame| self.perform(node, Output::Send(link, frame)))
            }
            Output::Work(job) => {
                let longest = MAX_JOB_MICROS * u64::from(self.settings.magnification.min(MAX_JOB_FACTOR));
                let latency = Duration::from_micros(self.wire.random().u64(..=longest));
                self.wire.schedule(latency, SimEvent::Work { node, run, job });
            }
            // Nothing here is malformed, so that would be the library's own fault.
            Output::Close(_, reason) if reason.starts_with("malformed") => {
                panic!("n{node} could not read a frame: {reason}")
            }
            Output::Close(Link(other), _) => self.reconnect(node, other as usize),
            Output::Write(write) => {
                self.computers[node].begin_write(write);
                let latency = Duration::from_micros(self.wire.random().u64(..=MAX_DISK_MICROS));
                self.wire.schedule(latency, SimEvent::Written { node, run });
            }
            Output::Elected { term, voter } => {
                let known =
                    self.leaders.as_mut().map_or(voter, |leaders| *leaders.entry(term).or_insert(voter));
                assert!(known == voter, "n{node} is the second leader of term {}", term.1);
            }
            Output::Backup(backup) => {
                backup.finish(Err("a simulated disk is no directory: use `Sim::backup`".into()))
            }
            Output::Discover(_) => {}
            request => self
                .log
                .ask(&mut self.wire, (node, run), request)
                .into_iter()
                .for_each(|failure| self.input(node, failure)),
        }
    }

    fn send(&mut self, from: usize, to: usize, bytes: Vec<u8>) {
        self.wire.count(&bytes);
        let copies = if self.wire.is_cut(from, to) { 0 } else { self.wire.copies(1.0) };
        for bytes in std::iter::repeat_n(bytes, copies) {
            let delay = self.wire.delay();
            self.wire.schedule(delay, SimEvent::Frame { from, to, bytes });
        }
    }

    /// Lets one thing happen.
    pub fn step(&mut self) {
        self.step_until(Duration::MAX);
    }

    /// Returns false if nothing is left to happen until `end`, which it then is.
    fn step_until(&mut self, end: Duration) -> bool {
        let woken = self.signals.take_woken();
        if !woken.is_empty() {
            woken.iter().for_each(|node| self.poll(*node));
            return true;
        }
        let event = self.wire.next(end);
        self.signals.set_time(self.wire.now());
        event.map(|event| self.handle(event)).is_some()
    }

    fn handle(&mut self, event: SimEvent) {
        let thaw = match event {
            SimEvent::Frame { to: node, .. }
            | SimEvent::Reconnect { to: node, .. }
            | SimEvent::Work { node, .. } => self.computers[node].frozen_for(self.wire.now()),
            SimEvent::Written { node, .. } => self.computers[node].disk_stalled_for(self.wire.now()),
            SimEvent::Log(ref event) => {
                event.addressee().and_then(|node| self.computers[node].frozen_for(self.wire.now()))
            }
            SimEvent::Tick => None,
        };
        match event {
            _ if let Some(thaw) = thaw => self.wire.schedule(thaw, event),
            SimEvent::Tick => self.tick(),
            SimEvent::Frame { from, to, .. } if self.wire.is_cut(from, to) => {}
            SimEvent::Frame { from, to, bytes } => self.input(to, Input::Frame(Link(from as u64), &bytes)),
            SimEvent::Reconnect { from, to } => self.input(to, Input::Up(Link(from as u64))),
            SimEvent::Written { node, run } if self.computers[node].run_number() == run => {
                self.computers[node].report_write();
                self.poll(node);
            }
            SimEvent::Work { node, run, job } if self.computers[node].run_number() == run => {
                job.run();
                self.computers[node].driver().inspect(|driver| driver.worked());
                self.poll(node);
            }
            SimEvent::Written { .. } | SimEvent::Work { .. } => {}
            SimEvent::Log(event) => {
                if let Some(((node, run), reply)) =
                    self.log.handle(&mut self.wire, self.computers.len(), event)
                    && self.computers[node].run_number() == run
                {
                    self.input(node, reply.as_input());
                }
            }
        }
    }

    fn tick(&mut self) {
        self.wire.schedule(TICK, SimEvent::Tick);
        let now = self.wire.now();
        for node in 0..self.computers.len() {
            self.computers[node].tick(now);
            self.poll(node);
            if self.settings.has_shared_log
                && now.as_millis().is_multiple_of(shared_log::BOUNDS_EVERY.as_millis())
            {
                self.input(node, self.log.bounds(&self.wire, node));
            }
        }
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.wire.now() + duration;
        while self.step_until(end) {}
    }

    /// Runs until no node has got anywhere for longer than any retry takes. Bad luck could fake
    /// that, so it is then confirmed without loss.
    pub fn settle(&mut self, limit: Duration) -> bool {
        let (end, hazards) = (self.wire.now() + limit, &self.settings.hazards);
        let quiet = QUIET + *hazards.delay.end() * 6 + TICK * self.computers.len() as u32;
        let rounds =
            if hazards.loss > 0.0 { &[Quality::Rough, Quality::OnlySlow][..] } else { &[Quality::Rough] };
        for quality in rounds {
            self.wire.set_quality(*quality);
            let mut last = (self.activity(), self.wire.now());
            while self.wire.now() < end.min(last.1 + quiet) {
                self.run_for(TICK * 5);
                let activity = self.activity();
                last = if activity == last.0 { last } else { (activity, self.wire.now()) };
            }
        }
        self.wire.set_quality(Quality::Rough);
        self.wire.now() < end
    }

    fn activity(&self) -> u64 {
        self.computers
            .iter()
            .filter_map(Computer::driver)
            .fold(0, |sum, driver| sum.wrapping_add(driver.activity()))
    }
}
