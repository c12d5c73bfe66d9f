//! Repeating a recorded query, for exploration.

use super::call::Call;
use super::space::Space;
use crate::criterion::Criterion;
use crate::error::Error;
use crate::history::Invocation;
use crate::replica::{Query, Reading};
use crate::spec::sink::ResultForm;

impl Invocation {
    /// Makes this query again, on any node. Only the recorder gets its result: the call tells when
    /// it has ended, and may end with an error even so.
    pub fn ask<C: Criterion>(&self, space: &Space<C>) -> Call<(), C> {
        if let Some(reads) = self.reads() {
            return space.view(move |view| reads.iter().for_each(|(kind, read)| view.repeat(kind, read)));
        }
        let started = space.node.shared.with_poll(|engine| {
            let query = self.resolve().filter(|(kind, method)| kind.methods[*method].is_query);
            let (Some((kind, method)), Some((_, name))) = (query, self.object()) else {
                return Err(Error::invalid(format!("{} is not a query", self.action)));
            };
            let index = space.index(engine)?;
            let (slot, _name) = engine.replica_mut().connect(index, kind, name)?;
            let request = space.request(index, Some(slot), std::slice::from_ref(&kind), ResultForm::Wrapped);
            engine.replica_mut().query(
                request,
                Query { slot, reading: Reading::Usual, method },
                self.payload[..].into(),
            )
        });
        Call::new(started, None, space.patience, None)
    }
}
