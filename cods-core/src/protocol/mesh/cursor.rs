//! How much of one sequence has been sent to one peer, and when to send it again.

use std::time::Duration;

const FIRST_PATIENCE: Duration = Duration::from_millis(150);
/// A large operation is given the time that a slow link takes for it.
const BYTES_PER_MICROSECOND: u64 = 2;
const MAX_PATIENCE: Duration = Duration::from_millis(1200);

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Cursor {
    sent: u64,
    /// Up to here the sequence is sent even if it is another member's job to send it.
    owed: u64,
    acknowledged: u64,
    /// Since when the peer has lacked something without getting further, and how long to bear it.
    stall: Option<(Duration, Duration)>,
}

impl Cursor {
    pub fn sent(&self) -> u64 {
        self.sent
    }

    pub fn note_sent(&mut self, sent: u64) {
        self.sent = sent;
    }

    /// What the peer lacks may be on its way, so it has not stalled.
    pub fn excuse(&mut self) {
        self.stall = None;
    }

    /// Takes in what the peer has, and gives how far to send. `review` asks to look for a stall: it
    /// has the time, when the peer was last heard, and the size of the first thing that it lacks.
    #[inline]
    pub fn advance(
        &mut self,
        acknowledged: u64,
        head: u64,
        is_ours: bool,
        review: Option<((Duration, Duration), u64)>,
    ) -> u64 {
        if acknowledged >= head {
            *self = Self::default();
            return 0;
        }
        if let Some(((now, heard_at), next_bytes)) = review {
            self.review(acknowledged, head, next_bytes, now, heard_at);
        }
        self.sent = self.sent.max(acknowledged);
        if is_ours { head } else { self.owed }
    }

    /// Goes back to what the peer has if it has stalled, and is still there.
    fn review(&mut self, acknowledged: u64, head: u64, next_bytes: u64, now: Duration, heard_at: Duration) {
        let has_advanced = std::mem::replace(&mut self.acknowledged, acknowledged) < acknowledged;
        match self.stall {
            Some((since, patience)) if !has_advanced => {
                if now >= since + patience + Duration::from_micros(next_bytes / BYTES_PER_MICROSECOND)
                    && heard_at > since
                {
                    (self.sent, self.owed) = (acknowledged, head);
                    self.stall = Some((now, MAX_PATIENCE.min(patience * 2)));
                }
            }
            _ => self.stall = Some((now, FIRST_PATIENCE)),
        }
    }
}
