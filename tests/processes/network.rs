//! A `Network` written outside the library.

use cods::net::{Event, Link, Network};
use cods::objects::Counter;
use cods::prelude::*;
use tokio::net::UdpSocket;

use crate::{counter, reaches};

/// Datagrams on loopback, of which every fifth is dropped. A link is the peer's port.
struct Udp {
    socket: UdpSocket,
    peer: Option<u16>,
    buffer: Vec<u8>,
    sent: u32,
}

impl Udp {
    async fn new(peer: Option<u16>) -> Self {
        Self {
            socket: UdpSocket::bind("127.0.0.1:0").await.unwrap(),
            peer,
            buffer: vec![0; 1 << 16],
            sent: 0,
        }
    }
}

impl Network for Udp {
    fn send(&mut self, Link(port): Link, frame: Vec<u8>) {
        self.sent += 1;
        if !self.sent.is_multiple_of(5) {
            _ = self.socket.try_send_to(&frame, ([127, 0, 0, 1], port as u16).into());
        }
    }

    async fn receive(&mut self) -> Option<Event> {
        if let Some(port) = self.peer.take() {
            return Some(Event::Up(Link(port.into())));
        }
        let (length, from) = self.socket.recv_from(&mut self.buffer).await.ok()?;
        Some(Event::Frame(Link(from.port().into()), self.buffer[..length].to_vec()))
    }
}

#[tokio::test]
async fn a_lossy_network_of_ones_own_carries_weak_and_strong_criteria() {
    let first = Udp::new(None).await;
    let second = Udp::new(Some(first.socket.local_addr().unwrap().port())).await;
    let nodes = [
        NodeBuilder::new("a").found(first).await.unwrap(),
        NodeBuilder::new("b").join(second).await.unwrap(),
    ];
    for round in 1..=5 {
        let [a, b] = nodes.each_ref().map(|node| node.space::<Linearizable>().connect::<Counter>("counter"));
        b.add(1).await.and(counter(&nodes[0]).add(1).await).unwrap();
        assert_eq!(a.read().await, Ok(round));
    }
    reaches(&nodes[1], 5).await;
}
