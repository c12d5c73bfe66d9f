//! An object that shows every update that has been applied, and in which order.

use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Journal(pub Vec<u32>);

#[cods::object]
impl Journal {
    /// Returns its position.
    #[update]
    pub fn append(&mut self, value: u32) -> usize {
        self.0.push(value);
        self.0.len() - 1
    }

    #[query]
    pub fn read(&self) -> &[u32] {
        &self.0
    }
}
