//! The bridge from a specification's own types to numbers.

use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::HashMap;
use foldhash::fast::FixedState;
use hashbrown::HashTable;

use super::call::{Call, Effect};
use crate::{History, Kind, Outcome, Spec};

/// A specification over numbered states and actions. State 0 is the initial one.
pub(super) trait Semantics {
    /// The next state, and whether the action gives its recorded result.
    fn step(&mut self, state: u32, action: u32) -> (u32, bool);

    /// Whether one state gives the recorded results of these actions, all on one object.
    fn some_state_gives(&self, actions: &[u32]) -> Option<bool>;

    /// See [`Spec::rules_out`].
    fn rules_out(&self, state: u32, action: u32) -> bool;

    /// The size of the states kept.
    fn bytes(&self) -> usize;

    /// Drops every state but the initial one.
    fn forget(&mut self);
}

/// An operation, its recorded result if it has one, and its kind.
type Action<'h, S> = (&'h <S as Spec>::Op, Option<&'h <S as Spec>::Output>, Kind);

struct Numbered<'h, S: Spec> {
    spec: &'h S,
    actions: Vec<Action<'h, S>>,
    states: Vec<S::State>,
    /// Each state's hash is kept with its number, as hashing a state may be costly.
    index: HashTable<(u64, u32)>,
    /// If so, everything counts as one object, of which nothing is an overwrite.
    any_transaction: bool,
    bytes: usize,
}

/// Numbers the calls that matter: not the failed ones, nor the queries without a result.
pub(super) fn number<S: Spec>(history: &History<S>) -> (Vec<Call>, Box<dyn Semantics + '_>) {
    let spec = history.spec();
    // Growing these tables would take much of a short history's time.
    let capacity = history.calls().len().min(1024);
    let mut numbered = Numbered {
        spec,
        actions: Vec::with_capacity(capacity),
        states: Vec::with_capacity(capacity.min(16)),
        index: HashTable::with_capacity(capacity.min(14)),
        any_transaction: false,
        bytes: 0,
    };
    numbered.intern(spec.initial());
    let mut actions = HashMap::with_capacity_and_hasher(capacity, Default::default());
    let mut objects = HashMap::default();

    let mut calls = Vec::with_capacity(history.calls().len());
    for call in history.calls() {
        let kind = spec.kind(&call.op);
        let output = match &call.outcome {
            Outcome::Ok(output) => Some(output),
            Outcome::Info if kind.is_update() => None,
            Outcome::Info | Outcome::Fail => continue,
        };
        let (action, object) = *actions.entry((&call.op, output)).or_insert_with(|| {
            numbered.actions.push((&call.op, output, kind));
            let (name, next) = (spec.object(&call.op), objects.len() as u32);
            numbered.any_transaction |= name.is_none();
            (numbered.actions.len() as u32 - 1, *objects.entry(name).or_insert(next))
        });
        calls.push(Call {
            id: call.id,
            process: call.process as u32,
            object,
            action,
            invoked: call.invoked,
            returned: output.and(call.completed).unwrap_or(u32::MAX),
            kind,
            effect: if output.is_some() { Effect::Certain } else { Effect::Optional },
            checked: output.is_some(),
            is_final: call.is_final,
        });
    }
    if numbered.any_transaction {
        for call in &mut calls {
            if call.kind == Kind::Overwrite {
                call.kind = Kind::PureUpdate;
            }
            call.object = 0;
        }
    }
    (calls, Box::new(numbered))
}

impl<S: Spec> Numbered<'_, S> {
    fn intern(&mut self, state: S::State) -> u32 {
        let mut scales = Scales { hasher: FixedState::default().build_hasher(), bytes: 0 };
        state.hash(&mut scales);
        let hash = scales.finish();
        let same = |&(other, id): &(u64, u32)| other == hash && self.states[id as usize] == state;
        if let Some(&(_, id)) = self.index.find(hash, same) {
            return id;
        }
        let id = self.states.len() as u32;
        self.states.push(state);
        self.index.insert_unique(hash, (hash, id), |&(hash, _)| hash);
        // Doubled for spare capacity, padding and the allocator's own share.
        self.bytes += 2 * (scales.bytes + size_of::<S::State>()) + 96;
        id
    }
}

impl<S: Spec> Semantics for Numbered<'_, S> {
    fn step(&mut self, state: u32, action: u32) -> (u32, bool) {
        let (op, recorded, kind) = self.actions[action as usize];
        let before = &self.states[state as usize];
        let (next, output) = if kind.is_update() {
            let mut after = before.clone();
            let output = self.spec.apply(&mut after, op);
            (self.intern(after), output)
        } else {
            (state, self.spec.query(before, op))
        };
        (next, recorded == Some(&output))
    }

    fn some_state_gives(&self, actions: &[u32]) -> Option<bool> {
        let actions = actions.iter().map(|&action| self.actions[action as usize]);
        let results: Vec<_> = actions.filter_map(|(op, output, _)| Some((op, output?))).collect();
        let mut by_op = HashMap::default();
        if results.iter().any(|&(op, output)| *by_op.entry(op).or_insert(output) != output) {
            return Some(false);
        }
        self.spec.some_state_gives(&results)
    }

    fn rules_out(&self, state: u32, action: u32) -> bool {
        let (op, output, _) = self.actions[action as usize];
        let output = output.filter(|_| !self.any_transaction);
        output.is_some_and(|output| self.spec.rules_out(&self.states[state as usize], op, output))
    }

    fn bytes(&self) -> usize {
        self.bytes
    }

    fn forget(&mut self) {
        (self.states, self.index, self.bytes) = (Vec::new(), HashTable::new(), 0);
        self.intern(self.spec.initial());
    }
}

/// Hashes a value and counts its bytes: the only measure of size that every state offers.
struct Scales<H> {
    hasher: H,
    bytes: usize,
}

impl<H: Hasher> Hasher for Scales<H> {
    fn write(&mut self, bytes: &[u8]) {
        self.bytes += bytes.len();
        self.hasher.write(bytes);
    }

    fn write_usize(&mut self, number: usize) {
        self.bytes += size_of::<usize>();
        self.hasher.write_usize(number);
    }

    fn finish(&self) -> u64 {
        self.hasher.finish()
    }
}
