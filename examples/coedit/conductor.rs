//! Playing a concurrent trace: each agent gets exactly the messages of a transaction's ancestors before it makes it.

use std::collections::VecDeque;

use crate::trace::{Trace, Transaction};

/// Bytes, and the agent that they are for or from.
pub type Message = (usize, Vec<u8>);

pub trait Receiver {
    fn receive(&mut self, messages: Vec<Message>, out: &mut Vec<Message>);
}

pub trait Agent: Receiver {
    /// Makes a transaction, in a text that has had so many, and sends it at once.
    fn edit(
        &mut self,
        transaction: &Transaction,
        earlier: usize,
        out: &mut Vec<Message>,
    ) -> Result<(), String>;
}

/// Bytes, each with how many transactions their sender had made.
type Queue = VecDeque<(usize, Vec<u8>)>;

/// The messages on their way.
pub struct Wires {
    /// How many transactions each agent has made.
    made: Vec<usize>,
    /// By receiver and sender.
    queues: Vec<Vec<Queue>>,
}

impl Wires {
    pub fn new(agents: usize) -> Self {
        Self { made: vec![0; agents], queues: vec![vec![VecDeque::new(); agents]; agents] }
    }

    pub fn post(&mut self, from: usize, out: &mut Vec<Message>) {
        out.drain(..).for_each(|(to, bytes)| self.queues[to][from].push_back((self.made[from], bytes)));
    }

    /// Gives an agent what each other had sent until it made more than so many transactions. Says if there was any.
    fn deliver(&mut self, to: usize, agent: &mut impl Receiver, counts: &[usize]) -> bool {
        let (mut messages, mut out) = (Vec::new(), Vec::new());
        for (from, queue) in self.queues[to].iter_mut().enumerate() {
            let due = std::iter::from_fn(|| queue.pop_front_if(|(made, _)| *made <= counts[from]));
            messages.extend(due.map(|(_, bytes)| (from, bytes)));
        }
        let has_any = !messages.is_empty();
        if has_any {
            agent.receive(messages, &mut out);
            self.post(to, &mut out);
        }
        has_any
    }

    /// Delivers all, and all that follows from it.
    pub fn flush(&mut self, agents: &mut [impl Receiver]) {
        let all = self.made.clone();
        while agents
            .iter_mut()
            .enumerate()
            .fold(false, |any, (to, agent)| self.deliver(to, agent, &all) | any)
        {}
    }
}

/// At its end every agent has every transaction.
pub fn play(trace: &Trace, agents: &mut [impl Agent]) -> Result<(), String> {
    let (count, mut wires, mut out) = (agents.len(), Wires::new(agents.len()), Vec::new());
    // For each transaction, how many of each agent's are among it and its ancestors.
    let mut versions = Vec::<Vec<usize>>::with_capacity(trace.txns.len());
    let mut latest = vec![None; count];
    for (index, transaction) in trace.txns.iter().enumerate() {
        let (author, failed) = (transaction.agent, |cause: &str| format!("transaction {index}: {cause}"));
        let agent = agents.get_mut(author).ok_or_else(|| failed("its agent is not below `numAgents`"))?;
        let mut version = vec![0; count];
        for parent in transaction.parents.clone().unwrap_or_else(|| Vec::from_iter(index.checked_sub(1))) {
            let known = versions.get(parent).ok_or_else(|| failed("a parent does not come before it"))?;
            version.iter_mut().zip(known).for_each(|(ours, theirs)| *ours = *theirs.max(ours));
        }
        if latest[author]
            .replace(index)
            .is_some_and(|last: usize| versions[last].iter().zip(&version).any(|(had, has)| had > has))
        {
            return Err(failed("its agent's previous transaction is not among its ancestors"));
        }
        wires.deliver(author, agent, &version);
        agent.edit(transaction, version.iter().sum(), &mut out).map_err(|cause| failed(&cause))?;
        version[author] += 1;
        wires.made[author] += 1;
        wires.post(author, &mut out);
        versions.push(version);
    }
    wires.flush(agents);
    Ok(())
}
