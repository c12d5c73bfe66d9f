//! What a node needs from a transport.

use std::io;

use cods_core::driver::{Dialled, Input};
use cods_core::{Limits, Link};

/// Something that has happened on a [`Network`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// There is a link to a peer. Without this, a node learns of a link from its first frame.
    Up(Link),
    /// A link has gone.
    Down(Link),
    /// A frame has come, whole.
    Frame(Link, Vec<u8>),
    /// A part of a frame has come, and the rest is slow to follow. A network on which a frame can take a
    /// second should say this a few times a second, or the link is taken for dead and frames are sent again.
    Receiving(Link),
    /// Nobody answers at a peer's address. The node shows that in its status and in its errors,
    /// until the next event about the address.
    Unreachable {
        /// As in [`Network::address`].
        address: String,
        /// For people.
        reason: String,
    },
    /// The same, but somebody answers, and the two ends do not accept each other. A node that is
    /// joining gives up if all its peers are like that.
    Refused {
        /// As in [`Network::address`].
        address: String,
        /// For people.
        reason: String,
    },
    /// An address that failed works again, or is no longer tried.
    Reachable {
        /// As in [`Network::address`].
        address: String,
    },
}

impl Event {
    pub(crate) fn as_input(&self) -> Input<'_> {
        match self {
            Self::Up(link) => Input::Up(*link),
            Self::Down(link) => Input::Down(*link),
            Self::Frame(link, frame) => Input::Frame(*link, frame),
            Self::Receiving(link) => Input::Receiving(*link),
            Self::Unreachable { address, reason } => Input::Dialled(address, Dialled::Unreachable(reason)),
            Self::Refused { address, reason } => Input::Dialled(address, Dialled::Refused(reason)),
            Self::Reachable { address } => Input::Dialled(address, Dialled::Reachable),
        }
    }
}

/// Tries to move frames between nodes.
///
/// It may lose, repeat, delay and reorder them, and need not connect every pair: the node repairs
/// and relays. It has to keep strangers out, since whoever can send frames can join the group.
///
/// ```
/// use cods::net::{Event, Link, Network};
/// use tokio::sync::mpsc::{Receiver, Sender};
///
/// /// One end of a pipe to one peer.
/// struct Pipe(Sender<Vec<u8>>, Receiver<Vec<u8>>, Option<Event>);
///
/// impl Network for Pipe {
///     fn send(&mut self, _: Link, frame: Vec<u8>) {
///         _ = self.0.try_send(frame);
///     }
///
///     async fn receive(&mut self) -> Option<Event> {
///         match self.2.take() {
///             Some(up) => Some(up), // `Event::Up(Link(0))`, once
///             None => Some(Event::Frame(Link(0), self.1.recv().await?)),
///         }
///     }
/// }
/// ```
#[allow(unused_variables)]
pub trait Network: Send + 'static {
    /// Tries to send a frame of at most [`Limits::frame_bytes`]. It must not block: when a queue is
    /// full, drop the frame.
    fn send(&mut self, link: Link, frame: Vec<u8>);

    /// The next event, or `None` if none will ever come. The future may be dropped unfinished, and
    /// must then lose nothing.
    fn receive(&mut self) -> impl Future<Output = Option<Event>> + Send;

    /// Called once, inside the runtime, before anything else.
    ///
    /// # Errors
    ///
    /// If the network cannot work as configured. The node then does not start.
    fn start(&mut self, limits: &Limits) -> io::Result<()> {
        Ok(())
    }

    /// The node has no use for a link any more.
    fn close(&mut self, link: Link) {}

    /// Where other members can reach this node. They get it through [`discover`](Self::discover).
    fn address(&self) -> Option<String> {
        None
    }

    /// These are now the addresses of the other members.
    fn discover(&mut self, addresses: &[String]) {}

    /// Called once, when the node has stopped.
    fn stop(&mut self) -> impl Future<Output = ()> + Send {
        async {}
    }
}
