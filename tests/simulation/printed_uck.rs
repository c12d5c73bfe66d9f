//! UC[k] exactly as Figures 3.11 and 3.12 of Perrin's book print it, to find what it gets wrong.
//! `docs/criteria.md` lists the findings, and how `BoundedUpdate` differs.

use std::collections::{BTreeSet, VecDeque};

const PROCESSES: usize = 3;

/// A timestamp and its process. A state is the sequence of updates applied to it.
type Update = (u64, usize);
type Clock = [u64; PROCESSES];

#[derive(Clone)]
enum Message {
    Update(Update),
    Correct { clock: Clock, time: u64, from: usize, state: Vec<Update> },
}

#[derive(Default)]
struct Process {
    id: usize,
    history: BTreeSet<Update>,
    vtime: u64,
    rstate: Vec<Update>,
    rvtime: u64,
    rclock: Clock,
    leader: usize,
    sent: bool,
}

fn is_below(one: Clock, other: Clock) -> bool {
    one != other && one.iter().zip(other).all(|(one, other)| *one <= other)
}

impl Process {
    fn read(&self) -> Vec<Update> {
        self.rstate.iter().chain(&self.history).copied().collect()
    }

    fn record(&mut self, time: u64, k: u64) {
        self.rvtime = self.rvtime.max(time.checked_div(k).map_or(time, |steps| k * steps.saturating_sub(1)));
        while let Some((time, from)) = self.history.first().copied().filter(|(time, _)| *time <= self.rvtime)
        {
            self.history.pop_first();
            self.rstate.push((time, from));
            (self.rclock[from], self.leader, self.sent) = (time, self.id, false);
        }
    }

    /// Returns the correction that it broadcasts, if any.
    fn receive(&mut self, message: Message, k: u64) -> Option<Message> {
        let corrects = match message {
            Message::Update((time, from)) => {
                self.vtime = self.vtime.max(time);
                let (is_new, is_late) = (self.rclock[from] < time, time <= self.rvtime);
                if is_new {
                    self.history.insert((time, from));
                    self.record(self.vtime, k);
                }
                is_new && is_late
            }
            Message::Correct { clock, time, from, state } => {
                if self.rvtime < time {
                    self.record(time + k, k);
                }
                if is_below(self.rclock, clock) || self.rclock == clock && from < self.leader {
                    (self.rclock, self.rstate, self.leader, self.sent) = (clock, state, from, true);
                }
                (is_below(clock, self.rclock) || clock == self.rclock && self.leader < from)
                    && from != self.id
                    && !self.sent
            }
        };
        self.sent |= corrects;
        corrects.then(|| Message::Correct {
            clock: self.rclock,
            time: self.rvtime,
            from: self.id,
            state: self.rstate.clone(),
        })
    }
}

#[derive(Default)]
struct Findings {
    diverged: usize,
    /// Updates that were late at their own author.
    late_at_author: usize,
    corrections: usize,
}

/// Updates always arrive, in FIFO order. A correction may overtake, and is lost with probability
/// `loss`.
fn run(seed: u64, k: u64, updates: usize, loss: f64, is_partitioned: bool, findings: &mut Findings) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut processes: Vec<_> =
        (0..PROCESSES).map(|id| Process { id, leader: id, ..Process::default() }).collect();
    let mut channels = vec![VecDeque::new(); PROCESSES * PROCESSES];
    let mut issued = 0;
    while issued < updates || channels.iter().any(|channel| !channel.is_empty()) {
        let (from, to) = (random.usize(..PROCESSES), random.usize(..PROCESSES));
        let mut broadcasts = Vec::new();
        if from == to && issued < updates {
            issued += 1;
            broadcasts.push(Message::Update((processes[to].vtime + 1, to)));
            let correction = processes[to].receive(broadcasts[0].clone(), k);
            findings.late_at_author += usize::from(correction.is_some());
            broadcasts.extend(correction);
        } else if !(is_partitioned && issued < updates) {
            let channel = &mut channels[from * PROCESSES + to];
            let index = random.usize(..channel.len().max(1));
            let overtakes = matches!(channel.get(index), Some(Message::Correct { .. }));
            let message = channel.remove(if overtakes { index } else { 0 });
            broadcasts.extend(message.and_then(|message| processes[to].receive(message, k)));
        }
        for message in broadcasts {
            let is_correction = matches!(message, Message::Correct { .. });
            findings.corrections += usize::from(is_correction);
            for other in
                (0..PROCESSES).filter(|other| *other != to && !(is_correction && random.f64() < loss))
            {
                channels[to * PROCESSES + other].push_back(message.clone());
            }
        }
    }
    findings.diverged += usize::from(
        processes
            .iter()
            .any(|process| process.read() != processes[0].read() || process.read().len() != updates),
    );
}

fn findings(k: u64, updates: usize, loss: f64, is_partitioned: bool, seeds: u64) -> Findings {
    let mut findings = Findings::default();
    (0..seeds).for_each(|seed| run(seed, k, updates, loss, is_partitioned, &mut findings));
    findings
}

#[test]
fn it_converges_if_every_correction_arrives() {
    assert!(
        (0..4)
            .all(|k| [3, 12, 30].iter().all(|updates| findings(k, *updates, 0.0, false, 1000).diverged == 0))
    );
}

#[test]
fn a_lost_correction_leaves_it_diverged_for_good() {
    assert!((0..4).all(|k| findings(k, 30, 0.1, false, 200).diverged > 0));
}

#[test]
fn a_correction_does_not_advance_the_clock_so_a_new_update_can_be_late_at_its_author() {
    assert!((0..4).all(|k| findings(k, 30, 0.0, false, 200).late_at_author > 0));
}

#[test]
fn after_a_partition_it_broadcasts_more_whole_states_than_there_were_updates() {
    assert!(findings(4, 300, 0.0, true, 1).corrections > 300);
}
