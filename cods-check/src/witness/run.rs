//! A history together with its witness.

use super::Witness;
use super::refusal::{Fault, Flaw, require};
use crate::view::{Link, View};
use crate::{Call, CallId, History, Outcome, Spec};

/// A history with a witness that gives every returned call a view made of real updates.
pub(super) struct Run<'a, S: Spec> {
    pub history: &'a History<S>,
    pub witness: &'a Witness,
    /// For each view, the number of calls that have it or an extension of it.
    pub weights: Vec<u32>,
}

impl<'a, S: Spec> Run<'a, S> {
    pub fn new(history: &'a History<S>, witness: &'a Witness) -> Result<Self, Fault> {
        let mut weights = vec![0; witness.tree.size()];
        for call in history.calls().iter().filter(|call| returned(call)) {
            let view = witness.view(call.id).ok_or(Fault(Flaw::NoView, Some(call.id), None))?;
            weights[view.index()] += 1;
        }
        for (view, link) in witness.tree.links().rev() {
            if weights[view.index()] > 0 {
                require(may_take_effect(history, link.update), Flaw::NotAnUpdate, link.update)?;
                weights[link.parent.index()] += weights[view.index()];
            }
        }
        Ok(Self { history, witness, weights })
    }

    /// The calls that returned, with their views.
    pub fn viewers(&self) -> impl Iterator<Item = (&'a Call<S>, View)> {
        let calls = self.history.calls().iter().filter(|call| returned(call));
        calls.filter_map(|call| Some((call, self.witness.view(call.id)?)))
    }

    /// The views that some call has or extends, but for the empty one, parents first.
    pub fn live_links(&self) -> impl Iterator<Item = (View, Link<CallId>)> {
        self.witness.tree.links().filter(|(view, _)| self.weights[view.index()] > 0)
    }

    /// Compares lengths only, which is enough once no view has an update twice.
    pub fn finals_see_all(&self) -> Result<(), Fault> {
        let spec = self.history.spec();
        let calls = self.history.calls().iter();
        let mut took_effect: Vec<_> =
            calls.map(|call| returned(call) && spec.kind(&call.op).is_update()).collect();
        for (_, link) in self.live_links() {
            took_effect[link.update.index()] = true;
        }
        let count = took_effect.iter().filter(|&&took| took).count();
        self.viewers().filter(|(call, _)| call.is_final).try_for_each(|(call, view)| {
            require(self.witness.tree.length(view) as usize >= count, Flaw::Incomplete, call.id)
        })
    }
}

pub(super) fn returned<S: Spec>(call: &Call<S>) -> bool {
    matches!(call.outcome, Outcome::Ok(_))
}

pub(super) fn may_take_effect<S: Spec>(history: &History<S>, id: CallId) -> bool {
    let call = history.calls().get(id.index());
    call.is_some_and(|c| c.outcome != Outcome::Fail && history.spec().kind(&c.op).is_update())
}
