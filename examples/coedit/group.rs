//! Real nodes whose frames this program carries itself, so that it decides who has received what.

use std::time::Duration;

use cods::net::{Endpoint, Event, Link};
use cods::{Limits, Node, NodeBuilder};

use crate::conductor::{Message, Receiver, Wires};

const TICK: Duration = Duration::from_millis(20);
/// Ticks in which a group has to form.
const PATIENCE: usize = 3000;

/// Its clock stands still unless it is ticked, so it neither repeats nor relays anything.
pub struct Member {
    pub node: Node,
    endpoint: Endpoint,
    now: Duration,
}

impl Member {
    pub fn poll(&mut self, out: &mut Vec<Message>) {
        self.endpoint.poll(|Link(to), frame| out.push((to as usize, frame))).expect("the node runs");
    }

    pub fn tick(&mut self, out: &mut Vec<Message>) {
        self.now += TICK;
        self.endpoint.tick(self.now);
        self.poll(out);
    }
}

impl Receiver for Member {
    fn receive(&mut self, messages: Vec<Message>, out: &mut Vec<Message>) {
        messages
            .into_iter()
            .for_each(|(from, frame)| self.endpoint.receive(&Event::Frame(Link(from as u64), frame)));
        self.poll(out);
    }
}

/// Members that all hear each other. `open` lets each open its spaces first.
pub fn form(size: usize, open: impl Fn(&Node)) -> Result<Vec<Member>, Box<dyn std::error::Error>> {
    // An agent may be any number of transactions ahead of what another has acknowledged.
    let mut limits = Limits::default();
    limits.early_bytes = limits.backlog_bytes.saturating_mul(4);
    let start = |index: usize| {
        let builder = NodeBuilder::new(format!("agent {index}"))
            .limits(limits.clone())
            .join_deadline(TICK * PATIENCE as u32);
        let (node, mut endpoint) =
            if index == 0 { Endpoint::found(builder) } else { Endpoint::join(builder) }?;
        (0..size)
            .filter(|other| *other != index)
            .for_each(|other| endpoint.receive(&Event::Up(Link(other as u64))));
        open(&node);
        Ok(Member { node, endpoint, now: Duration::ZERO })
    };
    let (mut members, mut wires, mut out) =
        ((0..size).map(start).collect::<cods::Result<Vec<_>>>()?, Wires::new(size), Vec::new());
    let hears_all = |member: &Member| {
        member.node.status().members.iter().filter(|member| member.connected).count() == size
    };
    // Their reports have to say so too. A greeting that came too early is repeated, and larger groups report less often.
    let mut rest = 4 * size.div_ceil(8) + 60;
    for _ in 0..PATIENCE {
        for (index, member) in members.iter_mut().enumerate() {
            member.tick(&mut out);
            wires.post(index, &mut out);
        }
        wires.flush(&mut members);
        rest -= usize::from(members.iter().all(hears_all));
        if rest == 0 {
            return Ok(members);
        }
    }
    Err("the nodes have not all met".into())
}
