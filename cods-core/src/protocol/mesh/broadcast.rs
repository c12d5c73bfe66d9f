//! The short cut for sending this node's own operations while every peer is equally far: one frame,
//! copied to all, with no look at any report.

use crate::id::Link;
use crate::ledger::channel::Channel;
use crate::ledger::stream::Stream;
use crate::protocol::Output;
use crate::replica::Replica;
use crate::wire::run::{self, SpaceRef};

/// It stands in for the peers' cursors, from one full push until the next.
#[derive(Debug, Default)]
pub(super) struct Broadcast {
    pub links: Vec<Link>,
    /// By channel.
    pub lanes: Vec<Lane>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Lane {
    /// Every peer has been sent this node's stream up to here.
    pub sent: u64,
    /// The weight that fits into every peer's window.
    pub room: u64,
    /// All peers know the space, and are that far. Otherwise there is no room.
    pub is_open: bool,
}

impl Broadcast {
    /// Returns false if there is more to send than it can.
    #[inline]
    pub fn send(&mut self, replica: &Replica, out: &mut Vec<Output>) -> bool {
        let channels = &replica.ledger.channels;
        self.lanes.len() == channels.len()
            && channels.iter().zip(&mut self.lanes).all(|(channel, lane)| {
                let own =
                    channel.stream(replica.me).filter(|own| own.head > lane.sent && channel.is_shared());
                own.is_none_or(|own| lane.send(channel, own, &self.links, out))
            })
    }
}

impl Lane {
    #[inline]
    fn send(&mut self, channel: &Channel, own: &Stream, links: &[Link], out: &mut Vec<Output>) -> bool {
        let Some((last_link, others)) = links.split_last() else { return true };
        let Some(room) = self.room.checked_sub(own.weight_after(self.sent)) else { return false };
        if self.sent < own.trimmed() {
            return false;
        }
        self.room = room;
        while self.sent < own.head
            && let Some((frame, last)) =
                run::encode(own.writer, SpaceRef::Id(channel.id), own.after(self.sent))
        {
            others.iter().for_each(|link| out.push(Output::Send(*link, frame.clone())));
            out.push(Output::Send(*last_link, frame));
            self.sent = last;
        }
        true
    }
}
