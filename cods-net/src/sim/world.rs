//! The queue of things to come, and the faults of the network.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use cods_core::driver::{Config, Driver, Input, Output, Start, TICK};
use cods_core::{Link, Result};

use super::hub::{self, Hub};
use super::member::{Member, Signals, SimHost};
use super::{SimBuilder, Traffic};
use crate::builder::DEFAULT_JOIN_PATIENCE;

/// Longer than any timer that makes a node try again, with the delays still to be added.
const QUIET: Duration = Duration::from_millis(3200);
const MAX_DISK_MICROS: u64 = 2000;

pub(super) enum Event {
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
    Hub(hub::Event),
}

pub(super) struct World {
    pub settings: SimBuilder,
    itself: Weak<Mutex<World>>,
    pub random: fastrand::Rng,
    pub now: Duration,
    pub ready_at: Duration,
    /// By time, and then by the order of scheduling.
    queue: BTreeMap<(Duration, u64), Event>,
    scheduled: u64,
    pub members: Vec<Member>,
    signals: Arc<Signals>,
    pub cuts: BTreeSet<(usize, usize)>,
    /// No frame is lost by chance for now.
    is_reliable: bool,
    is_founding: bool,
    pub traffic: Traffic,
    pub hub: Hub,
    outputs: Vec<Output>,
}

impl World {
    pub fn new(settings: SimBuilder, itself: Weak<Mutex<Self>>) -> Self {
        Self {
            random: fastrand::Rng::with_seed(settings.seed),
            settings,
            itself,
            now: Duration::ZERO,
            ready_at: Duration::ZERO,
            queue: BTreeMap::from([((TICK, 0), Event::Tick)]),
            scheduled: 0,
            members: Vec::new(),
            signals: Arc::default(),
            cuts: BTreeSet::new(),
            is_reliable: true,
            is_founding: true,
            traffic: Traffic::default(),
            hub: Hub::default(),
            outputs: Vec::new(),
        }
    }

    /// Starts the first nodes, and lets them meet over a perfect network.
    pub fn found(&mut self) -> Result<()> {
        let nodes: Vec<_> = (0..self.settings.nodes).map(|_| self.add(None)).collect();
        let start = Start::Together(
            self.random.u64(..),
            self.members.iter().map(|member| member.name.clone()).collect(),
        );
        nodes.iter().try_for_each(|node| self.start(*node, start.clone()))?;
        nodes.iter().try_for_each(|node| self.await_ready(*node))?;
        self.run_for(TICK * (2 + 2 * nodes.len().div_ceil(8) as u32));
        (self.is_reliable, self.is_founding, self.ready_at, self.traffic) =
            (false, false, self.now, Traffic::default());
        Ok(())
    }

    pub fn member(&mut self, node: usize) -> &mut Member {
        let count = self.members.len();
        self.members
            .get_mut(node)
            .unwrap_or_else(|| panic!("there is no node {node}: the simulation has {count}"))
    }

    pub fn add(&mut self, copy_of: Option<usize>) -> usize {
        let (name, disk) = match copy_of.map(|original| self.member(original)) {
            Some(original) => (original.name.clone(), original.disk.clone()),
            None => (format!("n{}", self.members.len()), Vec::new()),
        };
        self.members.push(Member { name, disk, ..Member::default() });
        self.members.len() - 1
    }

    fn start(&mut self, node: usize, start: Start) -> Result<()> {
        let (settings, member) = (&self.settings, &mut self.members[node]);
        let config = Config {
            name: member.name.clone(),
            group: "sim".into(),
            address: None,
            start: if settings.has_hub { Start::Hub(hub::ARCHIVE_BYTES) } else { start },
            limits: settings.limits.clone(),
            deadline: settings.deadline,
            join_patience: DEFAULT_JOIN_PATIENCE,
            seed: self.random.u64(..),
            observer: settings.observer.clone(),
        };
        let host = SimHost { node, signals: self.signals.clone(), world: self.itself.clone() };
        let (handle, driver) = Driver::start(config, host, settings.has_disks.then_some(&member.disk))?;
        (member.node, member.driver, member.failure) = (Some(handle), Some(driver), None);
        (member.run, member.started_at) = (member.run + 1, self.now);
        self.signals.wake(node);
        if self.settings.has_hub {
            self.report_bounds(node);
        } else {
            (0..self.members.len())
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
        while self.members[node].driver.as_ref().is_some_and(|driver| !driver.is_ready()) {
            self.step();
        }
        self.members[node].failure.clone().map_or(Ok(()), Err)
    }

    pub fn crash(&mut self, node: usize) {
        let survives = self.random.bool();
        let member = self.member(node);
        (member.driver, member.run) = (None, member.run + 1);
        member.writing.take_if(|_| !survives);
        _ = member.finish_write();
    }

    fn reconnect(&mut self, one: usize, other: usize) {
        for (from, to) in [(one, other), (other, one)] {
            self.schedule(Duration::ZERO, Event::Reconnect { from, to });
        }
    }

    pub fn schedule(&mut self, after: Duration, event: Event) {
        self.scheduled += 1;
        self.queue.insert((self.now + after, self.scheduled), event);
    }

    pub fn delay(&mut self) -> Duration {
        let (shortest, longest) = (*self.settings.delay.start(), *self.settings.delay.end());
        if self.is_founding {
            Duration::ZERO
        } else {
            shortest + (longest - shortest).mul_f64(self.random.f64())
        }
    }

    /// How many times the next frame arrives. `exposure` scales the chance of loss.
    pub fn copies(&mut self, exposure: f64) -> usize {
        match self.is_reliable {
            true => 1,
            false if self.random.f64() < self.settings.loss * exposure => 0,
            false => 1 + usize::from(self.random.f64() < self.settings.duplication),
        }
    }

    pub fn count(&mut self, bytes: &[u8]) {
        self.traffic =
            Traffic { frames: self.traffic.frames + 1, bytes: self.traffic.bytes + bytes.len() as u64 };
    }

    pub fn input(&mut self, node: usize, input: Input<'_>) {
        if let Some(driver) = &self.members[node].driver {
            driver.input(input);
            self.poll(node);
        }
    }

    fn poll(&mut self, node: usize) {
        let Some(driver) = &self.members[node].driver else { return };
        let mut outputs = std::mem::take(&mut self.outputs);
        let running = driver.poll(&mut outputs);
        for output in outputs.drain(..) {
            match output {
                Output::Send(Link(to), bytes) => self.send(node, to as usize, bytes),
                // Nothing here is malformed, so that would be the library's own fault.
                Output::Close(_, reason) if reason.starts_with("malformed") => {
                    panic!("n{node} could not read a frame: {reason}")
                }
                Output::Close(Link(other), _) => self.reconnect(node, other as usize),
                Output::Write(write) => {
                    self.members[node].writing = Some(write);
                    let latency = Duration::from_micros(self.random.u64(..=MAX_DISK_MICROS));
                    self.schedule(latency, Event::Written { node, run: self.members[node].run });
                }
                Output::Discover(_) => {}
                other => self.ask_hub(node, other),
            }
        }
        self.outputs = outputs;
        if let Err(error) = running {
            self.crash(node);
            self.members[node].failure = Some(error);
        }
    }

    fn send(&mut self, from: usize, to: usize, bytes: Vec<u8>) {
        self.count(&bytes);
        let copies = if self.cuts.contains(&(from, to)) { 0 } else { self.copies(1.0) };
        for bytes in std::iter::repeat_n(bytes, copies) {
            let delay = self.delay();
            self.schedule(delay, Event::Frame { from, to, bytes });
        }
    }

    /// Returns whether any node had asked to be polled.
    fn poll_woken(&mut self) -> bool {
        let woken = self.signals.take_woken();
        woken.iter().for_each(|node| self.poll(*node));
        !woken.is_empty()
    }

    /// Lets one thing happen.
    pub fn step(&mut self) {
        if self.poll_woken() {
            return;
        }
        let ((time, _), event) = self.queue.pop_first().expect("a tick is always to come");
        self.set_time(time);
        match event {
            Event::Tick => self.tick(),
            Event::Frame { from, to, .. } if self.cuts.contains(&(from, to)) => {}
            Event::Frame { from, to, bytes } => self.input(to, Input::Frame(Link(from as u64), &bytes)),
            Event::Reconnect { from, to } => self.input(to, Input::Up(Link(from as u64))),
            Event::Written { node, run } if self.members[node].run == run => {
                let result = self.members[node].finish_write();
                self.members[node].driver.iter().for_each(|driver| driver.written(result.clone()));
                self.poll(node);
            }
            Event::Written { .. } => {}
            Event::Hub(event) => self.hub_event(event),
        }
    }

    fn set_time(&mut self, now: Duration) {
        self.now = now;
        self.signals.micros.store(now.as_micros() as u64, Relaxed);
    }

    fn tick(&mut self) {
        self.schedule(TICK, Event::Tick);
        for node in 0..self.members.len() {
            let member = &self.members[node];
            member.driver.iter().for_each(|driver| driver.tick(self.now - member.started_at));
            self.poll(node);
            if self.settings.has_hub && self.now.as_millis().is_multiple_of(hub::BOUNDS_EVERY.as_millis()) {
                self.report_bounds(node);
            }
        }
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.poll_woken() || self.queue.first_key_value().is_some_and(|((time, _), _)| *time <= end) {
            if self.queue.first_key_value().is_some_and(|((time, _), _)| *time <= end) {
                self.step();
            }
        }
        self.set_time(end);
    }

    /// Runs until no node has got anywhere for longer than any retry takes. Bad luck could fake
    /// that, so it is then confirmed without loss.
    pub fn settle(&mut self, limit: Duration) -> bool {
        let end = self.now + limit;
        let quiet = QUIET + *self.settings.delay.end() * 6 + TICK * self.members.len() as u32;
        let rounds = if self.settings.loss > 0.0 { &[false, true][..] } else { &[false] };
        for is_reliable in rounds {
            self.is_reliable = *is_reliable;
            let mut last = (self.activity(), self.now);
            while self.now < end.min(last.1 + quiet) {
                self.run_for(TICK * 5);
                let activity = self.activity();
                last = if activity == last.0 { last } else { (activity, self.now) };
            }
        }
        self.is_reliable = false;
        self.now < end
    }

    fn activity(&self) -> u64 {
        self.members
            .iter()
            .filter_map(|member| member.driver.as_ref())
            .fold(0, |sum, driver| sum.wrapping_add(driver.activity()))
    }
}
