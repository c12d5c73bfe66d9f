//! Small replicated systems that record a history and its witness.

use cods_check::{CallId, History, Kind, Model, ModelState, Outcome, Spec, View, Witness};
use fastrand::Rng;

pub const MODEL: Model = Model::Window(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum System {
    /// No messages.
    Isolated,
    /// Applies updates as they come, in the order of each sender, or in causal order.
    Fifo,
    Causal,
    /// Keeps updates sorted by age, whether they come in any order or in causal order.
    Log,
    CausalLog,
    /// Follows one order, and catches up before its own updates, or before every call.
    Lagging,
    Atomic,
}

#[derive(Clone)]
struct Replica {
    /// The updates applied, each with the view and the state after it.
    log: Vec<(CallId, View, ModelState)>,
    /// The updates to receive, oldest first.
    inbox: Vec<CallId>,
    crashed: bool,
}

pub struct Run {
    pub history: History<Model>,
    pub witness: Witness,
    pub order: Vec<CallId>,
    system: System,
    replicas: Vec<Replica>,
    /// For each update, those that its author had still to receive.
    concurrent: Vec<Vec<CallId>>,
}

impl Run {
    pub fn new(system: System, seed: u64, calls: usize) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let replica = Replica { log: Vec::new(), inbox: Vec::new(), crashed: false };
        let (history, witness) = (History::new(MODEL), Witness::new());
        let replicas = vec![replica; 3];
        let mut run = Self { history, witness, order: Vec::new(), system, replicas, concurrent: Vec::new() };
        for step in 0..calls {
            let (process, f) = (rng.usize(..3), if rng.bool() { "write" } else { "read" });
            if run.replicas[process].crashed {
                continue;
            }
            let waits = system == System::Atomic || system == System::Lagging && f == "write";
            let deliveries = if waits { usize::MAX } else { rng.usize(..4) };
            run.deliver(rng, process, deliveries);
            let crashes = process == 0 && f == "write" && step > calls / 2 && rng.u8(..4) == 0;
            run.call(process, f, rng.i64(0..2), crashes);
        }
        for process in 0..3 {
            if !run.replicas[process].crashed {
                run.deliver(rng, process, usize::MAX);
                for key in 0..2 {
                    let query = run.call(process, "read", key, false);
                    run.history.mark_final(query).unwrap();
                }
            }
        }
        if matches!(system, System::Log | System::CausalLog | System::Lagging) {
            run.witness.set_order(run.order.clone());
        }
        run
    }

    pub fn returned(&self) -> Vec<CallId> {
        let calls = self.history.calls().iter();
        calls.filter(|call| call.outcome != Outcome::Info).map(|call| call.id).collect()
    }

    fn call(&mut self, process: usize, f: &str, key: i64, crashes: bool) -> CallId {
        let op = MODEL.op(f, self.history.calls().len() as i64 + 1).unwrap().on(key);
        let (view, mut state) = self.head(process);
        let (output, kind) = (MODEL.apply(&mut state, &op), MODEL.kind(&op));
        let call = self.history.invoke(process, op).unwrap();
        self.replicas[process].crashed = crashes;
        if !crashes {
            self.history.ok(call, output).unwrap();
            self.witness.saw(call, view);
        }
        self.concurrent.push(self.replicas[process].inbox.clone());
        if kind != Kind::Query {
            self.order.push(call);
            self.apply(process, call);
            for (other, replica) in self.replicas.iter_mut().enumerate() {
                if other != process && !replica.crashed && self.system != System::Isolated {
                    replica.inbox.push(call);
                }
            }
        }
        call
    }

    fn deliver(&mut self, rng: &mut Rng, process: usize, most: usize) {
        for _ in 0..most.min(self.replicas[process].inbox.len()) {
            let inbox = &self.replicas[process].inbox;
            let chosen = rng.usize(..inbox.len());
            let (update, older) = (inbox[chosen], &inbox[..chosen]);
            let author = |call: &CallId| self.history.calls()[call.index()].process;
            let may_overtake = older.iter().all(|other| match self.system {
                System::Log => true,
                System::Fifo => author(other) != author(&update),
                System::Causal | System::CausalLog => self.concurrent[update.index()].contains(other),
                _ => false,
            });
            let update = self.replicas[process].inbox.remove(if may_overtake { chosen } else { 0 });
            self.apply(process, update);
        }
    }

    fn apply(&mut self, process: usize, update: CallId) {
        let log = &mut self.replicas[process].log;
        let place = match self.system {
            System::Log | System::CausalLog => log.partition_point(|(other, ..)| *other < update),
            _ => log.len(),
        };
        let undone = log.split_off(place);
        for update in [update].into_iter().chain(undone.into_iter().map(|(update, ..)| update)) {
            let (view, mut state) = self.head(process);
            MODEL.apply(&mut state, &self.history.calls()[update.index()].op);
            self.replicas[process].log.push((update, self.witness.extend(view, update), state));
        }
    }

    fn head(&self, process: usize) -> (View, ModelState) {
        let last = self.replicas[process].log.last();
        last.map_or((View::EMPTY, MODEL.initial()), |(_, view, state)| (*view, state.clone()))
    }
}
