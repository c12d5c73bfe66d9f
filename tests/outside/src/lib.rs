//! A user's library, which knows CODS under another name. Strict lints show that generated code
//! passes them.

#![warn(clippy::pedantic, unreachable_pub)]

use replicated::Tx;
use serde::{Deserialize, Serialize};

/// Counts guests.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Door {
    guests: u32,
}

#[replicated::object]
impl Door {
    /// Lets one in.
    #[update]
    pub fn enter(&mut self) {
        self.guests += 1;
    }

    /// How many are in.
    #[query]
    #[must_use]
    pub fn guests(&self) -> u32 {
        self.guests
    }
}

/// Lets two in.
#[replicated::transaction]
pub fn enter_together(tx: &mut Tx, door: &str) {
    let door = tx.get_mut::<Door>(door);
    door.enter();
    door.enter();
}
