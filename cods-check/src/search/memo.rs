//! The configurations that the search for an order has reached.

use super::machine::Machine;
use super::rows::Rows;

const END: u32 = u32::MAX;

pub(super) struct Memo {
    /// The position in each lane, and the state.
    pub rows: Rows,
    /// For each row, a list in `uses` of the sets of optional updates used to reach it. An entry is
    /// the offset of the next one, then the set's bits.
    first_use: Vec<u32>,
    uses: Vec<u32>,
    held: usize,
}

impl Memo {
    pub fn new(width: usize, capacity: usize) -> Self {
        Self { rows: Rows::new(width, capacity), first_use: Vec::new(), uses: Vec::new(), held: 0 }
    }

    /// Records a configuration and gives its row's number, unless the same row was reached before
    /// with a subset of `used`.
    pub fn admit(&mut self, machine: &mut Machine, row: &[u32], used: &[u32]) -> Option<u32> {
        let (row, new) = self.rows.insert(row);
        let mut bytes = if new { self.rows.row_bytes() } else { 0 };
        if used.is_empty() && !new {
            return None;
        }
        if !used.is_empty() {
            if new {
                self.first_use.push(END);
            }
            let mut entry = self.first_use[row as usize];
            while entry != END {
                machine.budget.steps += 1;
                let earlier = &self.uses[entry as usize + 1..];
                if used.iter().zip(earlier).all(|(now, earlier)| earlier & !now == 0) {
                    return None;
                }
                entry = self.uses[entry as usize];
            }
            let entry = self.uses.len() as u32;
            self.uses.push(std::mem::replace(&mut self.first_use[row as usize], entry));
            self.uses.extend_from_slice(used);
            bytes += size_of_val(used) + 8;
        }
        self.held += bytes;
        machine.hold(bytes);
        Some(row)
    }

    /// Gives its memory back to the budget.
    pub fn release(&mut self, machine: &mut Machine) {
        machine.budget.searching -= std::mem::take(&mut self.held);
    }
}
