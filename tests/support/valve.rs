//! Two versions of an object whose `Default`s differ. A simulated node runs the one that it uses first.

use std::cell::Cell;

use cods::prelude::*;
use cods::{Connect, OldState};
use serde::{Deserialize, Serialize};

thread_local! {
    /// Which version a transaction takes on a node that is starting, and so has used neither.
    pub static STARTS_OLD: Cell<bool> = const { Cell::new(false) };
}

#[derive(Clone, Serialize, Deserialize)]
pub struct OldValve {
    quota: i64,
    is_sealed: bool,
}

impl Default for OldValve {
    fn default() -> Self {
        Self { quota: 10, is_sealed: true }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Valve {
    left: i64,
    is_sealed: bool,
}

impl Default for Valve {
    fn default() -> Self {
        Self { left: 20, is_sealed: false }
    }
}

fn from_first(old: OldState<'_>) -> cods::Result<Valve> {
    old.decode().map(|OldValve { quota, is_sealed }| Valve { left: quota, is_sealed })
}

macro_rules! methods {
    (#[$object:meta] $valve:ident.$field:ident) => {
        #[$object]
        impl $valve {
            #[update(commutes)]
            pub fn take(&mut self, amount: i64) -> i64 {
                self.$field -= amount;
                self.$field
            }

            #[update]
            pub fn unseal(&mut self) {
                self.is_sealed = false;
            }

            #[update(commutes)]
            pub fn bleed(&mut self) {
                if self.is_sealed {
                    std::panic::resume_unwind(Box::new("by design"));
                }
                self.$field -= 100;
            }

            /// It panics, half done, unless it leaves a multiple of four.
            #[update]
            pub fn jam(&mut self) {
                self.$field -= 1;
                if self.$field % 4 != 0 {
                    std::panic::resume_unwind(Box::new("by design"));
                }
            }

            #[query]
            pub fn read(&self) -> i64 {
                self.$field
            }
        }

        impl Version for $valve {
            fn level(&self) -> i64 {
                self.$field
            }

            fn lower(&mut self, amount: i64) {
                self.take(amount);
            }
        }
    };
}

pub trait Version: Connect {
    fn level(&self) -> i64;
    fn lower(&mut self, amount: i64);
}

methods!(
    #[cods::object(name = "Valve")]
    OldValve.quota
);
methods!(
    #[cods::object(name = "Valve", version = 2, migrate = from_first)]
    Valve.left
);

/// Reads one valve, deletes another, and takes what the first has and one more from that. It is undone if
/// the first is empty.
#[cods::transaction]
pub fn refit(tx: &mut Tx, model: &str, valve: &str) -> Result<i64, ()> {
    fn run<T: Version>(tx: &mut Tx, model: &str, valve: &str) -> Result<i64, ()> {
        let level = tx.get::<T>(model).level();
        tx.delete::<T>(valve);
        tx.get_mut::<T>(valve).lower(level + 1);
        if level == 0 { Err(()) } else { Ok(level) }
    }
    match cods_core::inspect::version_in_use(tx, "Valve").map_or(STARTS_OLD.get(), |version| version == 1) {
        true => run::<OldValve>(tx, model, valve),
        false => run::<Valve>(tx, model, valve),
    }
}
