//! Holding back what would leave the node until all that led to it is on disk.

use std::collections::VecDeque;

use crate::protocol::Output;

/// Frames that wait for a slow disk. More are dropped, as a network might.
const MAX_BYTES: usize = 256 << 20;

#[derive(Default)]
pub(super) struct Gate {
    /// Each with the number of the write that it waits for.
    held: VecDeque<(u64, Output)>,
    bytes: usize,
}

fn size(output: &Output) -> usize {
    if let Output::Send(_, bytes) | Output::Append(bytes) = output {
        bytes.len()
    } else {
        size_of::<Output>()
    }
}

impl Gate {
    /// Takes an output that depends on the write `needed`. One that no peer sees passes at once.
    pub fn enter(&mut self, output: Output, needed: u64, out: &mut Vec<Output>) {
        match &output {
            Output::Send(..) | Output::Append(_)
                if self.bytes + size(&output) > MAX_BYTES && self.bytes > 0 => {}
            Output::Send(..) | Output::Append(_) | Output::SendChunk(..) | Output::StoreSnapshot(..) => {
                self.bytes += size(&output);
                self.held.push_back((needed, output));
            }
            _ => out.push(output),
        }
    }

    /// Lets out, in order, what needs no later write than `durable`.
    pub fn release(&mut self, durable: u64, out: &mut Vec<Output>) {
        while let Some((_, output)) = self.held.pop_front_if(|(needed, _)| *needed <= durable) {
            self.bytes -= size(&output);
            out.push(output);
        }
    }
}
