//! The short cut for sending this node's own operations while every peer is equally far: one frame,
//! copied to all, with no look at any report.

use crate::format::run::{self, SpaceRef};
use crate::id::Link;
use crate::ledger::channel::Channel;
use crate::ledger::stream::Stream;
use crate::protocol::Output;
use crate::replica::Replica;

/// The weight of one stream's operations that may be on their way to one peer. If the first is lost, that has
/// to hold the rest.
pub(super) fn window_bytes(replica: &Replica) -> u64 {
    (replica.limits().early_bytes as u64 / 4).max(8 << 20)
}

/// It stands in for the peers' cursors, from one full push until the next.
#[derive(Debug, Default)]
pub(super) struct Broadcast {
    links: Vec<Link>,
    /// By channel.
    windows: Vec<SpaceWindow>,
}

#[derive(Clone, Copy, Debug)]
struct SpaceWindow {
    /// Every peer has been sent this node's stream up to here.
    sent: u64,
    /// The weight that fits into every peer's window. `None` unless all know the space, and are that far.
    room: Option<u64>,
}

impl Broadcast {
    /// Starts one, to no peer yet.
    pub fn begin(&mut self, replica: &Replica) {
        let window = |channel: &Channel| SpaceWindow {
            sent: channel.streams().head(replica.me()),
            room: Some(window_bytes(replica)),
        };
        self.links.clear();
        self.windows.clear();
        self.windows.extend(replica.channels().iter().map(window));
    }

    /// Adds a peer. For each space, `progress` has how far it has acknowledged and been sent this node's
    /// stream, if it knows the space.
    pub fn add(&mut self, replica: &Replica, link: Link, progress: impl Iterator<Item = Option<(u64, u64)>>) {
        self.links.push(link);
        for ((window, channel), progress) in self.windows.iter_mut().zip(replica.channels()).zip(progress) {
            let in_step = progress.filter(|(acknowledged, sent)| *sent.max(acknowledged) == window.sent);
            let own = channel.streams().get(replica.me());
            let unacknowledged =
                in_step.zip(own).map(|((acknowledged, _), own)| own.weight_after(acknowledged));
            window.room = window
                .room
                .zip(unacknowledged)
                .map(|(room, weight)| room.min(window_bytes(replica).saturating_sub(weight)));
        }
    }

    /// For each space, how far its peers have been sent this node's stream, if it has sent that.
    pub fn sent(&self) -> impl Iterator<Item = Option<u64>> {
        self.windows.iter().map(|window| window.room.map(|_| window.sent))
    }

    /// Returns false if there is more to send than it can.
    #[inline]
    pub fn send(&mut self, replica: &Replica, out: &mut Vec<Output>) -> bool {
        self.windows.len() == replica.channels().len()
            && replica.channels().iter().zip(&mut self.windows).all(|(channel, window)| {
                let own = channel
                    .streams()
                    .get(replica.me())
                    .filter(|own| own.head() > window.sent && channel.is_shared());
                own.is_none_or(|own| window.send(channel, own, &self.links, out))
            })
    }
}

impl SpaceWindow {
    #[inline]
    fn send(&mut self, channel: &Channel, own: &Stream, links: &[Link], out: &mut Vec<Output>) -> bool {
        let Some((last_link, others)) = links.split_last() else { return true };
        let room = self.room.and_then(|room| room.checked_sub(own.weight_after(self.sent)));
        if room.is_none() || self.sent < own.trimmed() {
            return false;
        }
        self.room = room;
        while self.sent < own.head()
            && let Some((frame, last)) =
                run::encode(own.writer(), SpaceRef::Id(channel.id()), own.after(self.sent))
        {
            others.iter().for_each(|link| out.push(Output::Send(*link, frame.clone())));
            out.push(Output::Send(*last_link, frame));
            self.sent = last;
        }
        true
    }
}
