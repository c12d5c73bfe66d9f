//! The definitions, by enumeration of every order and every relation, with no pruning rule.

use cods_check::{Call, Criterion, History, Kind, Model, Outcome, Spec, Value};

/// A set of calls, one bit each.
type Set = u32;

fn members(set: Set) -> impl Iterator<Item = usize> + Clone {
    (0..Set::BITS as usize).filter(move |index| set >> index & 1 == 1)
}

fn subsets(set: Set) -> impl Iterator<Item = Set> {
    (0..=set).filter(move |subset| subset & !set == 0)
}

pub fn holds(history: &History<Model>, criterion: Criterion) -> bool {
    let whole =
        World { model: *history.spec(), calls: history.calls(), all: (1 << history.calls().len()) - 1 };
    let failed = whole.such(|call| call.outcome == Outcome::Fail);
    if criterion == Criterion::Serializable && failed & !whole.updates() != 0 {
        return false;
    }
    let returned = whole.such(|call| matches!(call.outcome, Outcome::Ok(_)));
    let uncertain = whole.updates() & !failed & !returned;
    subsets(uncertain).any(|took_effect| World { all: returned | took_effect, ..whole }.satisfies(criterion))
}

/// The calls that took effect.
#[derive(Clone, Copy)]
struct World<'a> {
    model: Model,
    calls: &'a [Call<Model>],
    all: Set,
}

/// A call that has been given a view, and under `strong-causal` an order of it.
#[derive(Clone)]
struct Placed {
    call: usize,
    view: Set,
    order: Vec<usize>,
}

impl World<'_> {
    fn satisfies(&self, criterion: Criterion) -> bool {
        use Criterion::*;
        let (all, updates, finals) = (self.all, self.updates(), self.such(|call| call.is_final));
        let mut processes = members(all).map(|call| self.process_of(call));
        let mut objects = members(all).map(|call| World { all: self.object_of(call), ..*self });
        let in_order = |calls, checked| !self.orders(calls, checked, &|e| self.before(e)).is_empty();
        match criterion {
            Local => processes.all(|own| in_order(own, own)),
            StateLocality => {
                processes.all(|own| subsets(updates).any(|kept| in_order(kept | own & !updates, own)))
            }
            Validity => members(finals).all(|query| in_order(all, 1 << query)),
            Eventual => self.agree(finals),
            Update => in_order(all, finals),
            Slow => objects.all(|object| object.satisfies(Pipelined)),
            Pipelined => processes.all(|own| in_order(all, own)),
            Cache => objects.all(|object| object.satisfies(Sequential)),
            Sequential | Serializable => in_order(all, all),
            Linearizable => self.linearizable(),
            CausalMemory => self.bind(self.such(|c| self.reads(c).is_some()), vec![0; self.calls.len()]),
            _ => self.give_views(criterion, &mut Vec::new()),
        }
    }

    fn such(&self, test: impl Fn(&Call<Model>) -> bool) -> Set {
        members(self.all).filter(|&call| test(&self.calls[call])).map(|call| 1 << call).sum()
    }

    fn updates(&self) -> Set {
        self.such(|call| self.model.kind(&call.op) != Kind::Query)
    }

    fn process_of(&self, call: usize) -> Set {
        self.such(|other| other.process == self.calls[call].process)
    }

    fn object_of(&self, call: usize) -> Set {
        self.such(|other| self.model.object(&other.op) == self.model.object(&self.calls[call].op))
    }

    /// The earlier calls of its process that returned.
    fn local_past(&self, call: usize) -> Set {
        self.process_of(call) & self.such(|c| c.id.index() < call && c.outcome != Outcome::Info)
    }

    /// What must precede a call in any order.
    fn before(&self, call: usize) -> Set {
        self.local_past(call) | if self.calls[call].is_final { self.updates() } else { 0 }
    }

    fn gives(&self, order: &[usize], checked: Set) -> bool {
        let mut state = self.model.initial();
        order.iter().all(|&call| {
            let output = self.model.apply(&mut state, &self.calls[call].op);
            checked >> call & 1 == 0 || self.fits(call, output)
        })
    }

    fn fits(&self, call: usize, output: Value) -> bool {
        [Outcome::Info, Outcome::Ok(output)].contains(&self.calls[call].outcome)
    }

    /// Every order of `calls` that respects `before` and gives the `checked` results.
    fn orders(&self, calls: Set, checked: Set, before: &dyn Fn(usize) -> Set) -> Vec<Vec<usize>> {
        let before: Vec<_> = (0..self.calls.len()).map(before).collect();
        let mut orders = vec![(Vec::new(), calls)];
        for _ in members(calls) {
            let mut longer = Vec::new();
            for (order, left) in orders {
                let next = members(left).filter(|&call| before[call] & left == 0);
                longer.extend(next.map(|call| ([&order[..], &[call]].concat(), left ^ 1 << call)));
            }
            orders = longer;
        }
        orders.into_iter().map(|(order, _)| order).filter(|order| self.gives(order, checked)).collect()
    }

    /// A final query takes place once in real time, and again after everything.
    fn linearizable(&self) -> bool {
        let returned_before = |call: usize| {
            let invoked = Some(self.calls[call].invoked);
            self.such(|other| other.outcome != Outcome::Info && other.completed < invoked)
        };
        self.orders(self.all, self.all, &returned_before).into_iter().any(|mut order| {
            order.extend(members(self.such(|call| call.is_final)));
            self.gives(&order, self.all)
        })
    }

    /// What a call's result says of its object: the whole state, or the head of a queue.
    fn reads(&self, call: &Call<Model>) -> Option<String> {
        let Outcome::Ok(output) = &call.outcome else {
            return None;
        };
        let op = call.op.to_string();
        match op.split([' ', '[', ',']).filter(|word| !word.is_empty()).collect::<Vec<_>>()[..] {
            ["read" | "get" | "peek" | "dequeue", ..] => Some(output.to_string()),
            ["cas", old, ..] => Some(old.to_owned()),
            [verb @ ("acquire" | "release"), ..] => Some(verb.to_owned()),
            _ => None,
        }
    }

    fn agree(&self, calls: Set) -> bool {
        members(calls).all(|a| {
            members(calls & self.object_of(a)).all(|b| {
                self.reads(&self.calls[a]).zip(self.reads(&self.calls[b])).is_none_or(|(a, b)| a == b)
            })
        })
    }

    /// Tries every writes-into relation for the `reads` that have no write yet.
    fn bind(&self, reads: Set, bonds: Vec<Set>) -> bool {
        let Some(read) = members(reads).next() else {
            let before = |call| self.before(call) | bonds[call];
            return members(self.all).all(|c| !self.orders(self.all, self.process_of(c), &before).is_empty());
        };
        let (rest, value) = (reads ^ 1 << read, self.reads(&self.calls[read]).unwrap());
        let writes = self.such(|call| {
            let op = call.op.to_string();
            op.starts_with(&format!("write {value} ")) || op.contains(&format!(", {value}]"))
        });
        value == "null" && self.bind(rest, bonds.clone())
            || members(writes & self.object_of(read)).any(|write| {
                let mut bonds = bonds.clone();
                bonds[read] = 1 << write;
                self.bind(rest, bonds)
            })
    }

    /// Tries every total order of the calls, with every set of earlier calls as each one's view.
    fn give_views(&self, criterion: Criterion, placed: &mut Vec<Placed>) -> bool {
        let done: Set = placed.iter().map(|earlier| 1 << earlier.call).sum();
        let transitive = !matches!(criterion, Criterion::StrongEventual | Criterion::StrongUpdate);
        for call in members(self.all & !done).filter(|&call| self.before(call) & !done == 0) {
            // Without transitivity, it makes no difference which queries are seen.
            let visible = if transitive { done } else { done & self.updates() | self.before(call) };
            for view in subsets(visible).filter(|view| self.before(call) & !view == 0) {
                let inherited = if transitive { view } else { self.local_past(call) };
                if placed.iter().any(|p| inherited >> p.call & 1 == 1 && p.view & !view != 0) {
                    continue;
                }
                for order in self.explanations(criterion, placed, call, view) {
                    placed.push(Placed { call, view, order });
                    if self.give_views(criterion, placed) {
                        return true;
                    }
                    placed.pop();
                }
            }
        }
        done == self.all
    }

    fn explanations(
        &self,
        criterion: Criterion,
        placed: &[Placed],
        call: usize,
        view: Set,
    ) -> Vec<Vec<usize>> {
        let own = 1 << call;
        let past = |e: usize| placed.iter().find(|p| p.call == e).map_or(view, |p| p.view);
        let causal_orders = |checked| self.orders(view | own, checked, &past);
        let explained = match criterion {
            Criterion::WeakCausal => !causal_orders(own).is_empty(),
            Criterion::Causal => !causal_orders(own | self.local_past(call)).is_empty(),
            Criterion::StrongCausal => {
                let previous = placed.iter().rfind(|p| self.local_past(call) >> p.call & 1 == 1);
                let mut orders = causal_orders(own | self.local_past(call));
                orders.retain(|order| previous.is_none_or(|p| order.starts_with(&p.order)));
                return orders;
            }
            Criterion::StrongEventual => {
                let peers = placed.iter().filter(|p| (p.view ^ view) & self.updates() == 0);
                self.agree(peers.fold(own, |set, peer| set | 1 << peer.call))
            }
            _ => {
                let seen = placed.iter().map(|p| p.call).filter(|seen| view >> seen & 1 == 1);
                self.gives(&seen.chain([call]).collect::<Vec<_>>(), own)
            }
        };
        if explained { vec![Vec::new()] } else { Vec::new() }
    }
}
