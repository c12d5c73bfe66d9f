//! A replicated text in each library, behind one interface.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cods::objects::{SharedText, Text};
use cods::prelude::*;
use loro::{LoroDoc, LoroText, Subscription};
use yrs::updates::decoder::Decode;
use yrs::{Doc, GetString, Text as _, TextRef, Transact, Update};

use crate::conductor::{Agent, Message, Receiver, Wires};
use crate::group::{self, Member};
use crate::trace::Transaction;

pub trait Editor: Agent + Sized {
    fn group(size: usize) -> Vec<Self>;
    fn content(&self) -> String;
    /// What its text has for this one.
    fn spelling(text: &str) -> String {
        text.into()
    }
    /// Does what it would do by itself as real time passes.
    fn follow_clock(&mut self, _out: &mut Vec<Message>) {}
    /// Lets go of all that it can.
    fn settle(group: &mut [Self]);
}

fn broadcast((index, size): (usize, usize), message: Vec<u8>, out: &mut Vec<Message>) {
    out.extend((0..size).filter(|other| *other != index).zip(std::iter::repeat_n(message, size - 1)));
}

pub struct Cods {
    member: Member,
    text: SharedText<CausalConvergence>,
    ticked_at: Instant,
}

impl Agent for Cods {
    fn edit(&mut self, transaction: &Transaction, _: usize, out: &mut Vec<Message>) -> Result<(), String> {
        let call = self
            .text
            .prepare(|text| text.replacements(transaction.replacements()), |text, edit| text.edit(&edit));
        call.now().map(|_| self.member.poll(out)).map_err(|error| error.to_string())
    }
}

impl Receiver for Cods {
    fn receive(&mut self, messages: Vec<Message>, out: &mut Vec<Message>) {
        self.member.receive(messages, out);
    }
}

impl Editor for Cods {
    fn group(size: usize) -> Vec<Self> {
        let connect = |node: &Node| node.space::<CausalConvergence>().connect::<Text>("text");
        let members = group::form(size, |node| drop(connect(node))).unwrap().into_iter();
        members
            .map(|member| Self { text: connect(&member.node), member, ticked_at: Instant::now() })
            .collect()
    }

    fn content(&self) -> String {
        self.text.read().now().unwrap().to_string()
    }

    fn follow_clock(&mut self, out: &mut Vec<Message>) {
        if self.ticked_at.elapsed() >= Duration::from_millis(20) {
            self.ticked_at = Instant::now();
            self.member.tick(out);
        }
    }

    /// Ten seconds pass.
    fn settle(group: &mut [Self]) {
        let (mut wires, mut out) = (Wires::new(group.len()), Vec::new());
        for index in (0..group.len()).cycle().take(500 * group.len()) {
            group[index].member.tick(&mut out);
            wires.post(index, &mut out);
            wires.flush(group);
        }
    }
}

/// With its defaults: garbage collection on, and version 1 updates.
pub struct Yrs(Doc, TextRef, (usize, usize));

impl Agent for Yrs {
    fn edit(&mut self, edits: &Transaction, _: usize, out: &mut Vec<Message>) -> Result<(), String> {
        let mut transaction = self.0.transact_mut();
        for (range, text) in edits.replacements() {
            if !range.is_empty() {
                self.1.remove_range(&mut transaction, range.start as u32, range.len() as u32);
            }
            match text.is_ascii() {
                true => self.1.insert(&mut transaction, range.start as u32, text),
                false => self.1.insert(&mut transaction, range.start as u32, &Self::spelling(text)),
            }
        }
        broadcast(self.2, transaction.encode_update_v1(), out);
        Ok(())
    }
}

impl Receiver for Yrs {
    fn receive(&mut self, messages: Vec<Message>, _: &mut Vec<Message>) {
        let mut transaction = self.0.transact_mut();
        messages
            .iter()
            .for_each(|(_, bytes)| transaction.apply_update(Update::decode_v1(bytes).unwrap()).unwrap());
    }
}

impl Editor for Yrs {
    fn group(size: usize) -> Vec<Self> {
        let docs = (0..size).map(|index| (Doc::with_client_id(index as u64), index));
        docs.map(|(doc, index)| Self(doc.clone(), doc.get_or_insert_text("text"), (index, size))).collect()
    }

    fn content(&self) -> String {
        self.1.get_string(&self.0.transact())
    }

    /// It cannot count in code points.
    fn spelling(text: &str) -> String {
        text.chars().map(|char| if char.is_ascii() { char } else { '_' }).collect()
    }

    fn settle(_: &mut [Self]) {}
}

pub struct Loro {
    doc: LoroDoc,
    text: LoroText,
    updates: Arc<Mutex<Vec<Vec<u8>>>>,
    _subscription: Subscription,
    place: (usize, usize),
}

impl Agent for Loro {
    fn edit(&mut self, transaction: &Transaction, _: usize, out: &mut Vec<Message>) -> Result<(), String> {
        for (range, text) in transaction.replacements() {
            self.text
                .delete(range.start, range.len())
                .and_then(|()| self.text.insert(range.start, text))
                .map_err(|error| error.to_string())?;
        }
        self.doc.commit();
        self.updates.lock().unwrap().drain(..).for_each(|update| broadcast(self.place, update, out));
        Ok(())
    }
}

impl Receiver for Loro {
    fn receive(&mut self, messages: Vec<Message>, _: &mut Vec<Message>) {
        self.doc.import_batch(&Vec::from_iter(messages.into_iter().map(|(_, bytes)| bytes))).unwrap();
    }
}

impl Editor for Loro {
    fn group(size: usize) -> Vec<Self> {
        let replica = |index| {
            let (doc, updates) = (LoroDoc::new(), Arc::<Mutex<Vec<_>>>::default());
            doc.set_peer_id(index as u64).unwrap();
            let sink = updates.clone();
            let _subscription = doc.subscribe_local_update(Box::new(move |update| {
                sink.lock().unwrap().push(update.clone());
                true
            }));
            Self { text: doc.get_text("text"), doc, updates, _subscription, place: (index, size) }
        };
        (0..size).map(replica).collect()
    }

    fn content(&self) -> String {
        self.text.to_string()
    }

    fn settle(group: &mut [Self]) {
        for Self { doc, .. } in group {
            doc.compact_change_store();
            doc.free_diff_calculator();
            doc.free_history_cache();
        }
    }
}
