//! Types that the first release mishandles.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::SystemTime;

use cods::objects::Counter;
use cods::prelude::*;
use serde::{Deserialize, Deserializer, Serialize};

/// No decoder can read it.
#[derive(Clone, Serialize)]
pub struct Unreadable(pub u8);

impl<'de> Deserialize<'de> for Unreadable {
    fn deserialize<D: Deserializer<'de>>(_: D) -> Result<Self, D::Error> {
        Err(serde::de::Error::custom("it is never readable"))
    }
}

/// The first release writes the address in its binary form, and then asks for the readable one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type")]
pub enum Rule {
    Allow { address: IpAddr },
}

pub type Cells = BTreeMap<(u32, u32), String>;

/// The first release can encode the arguments of these updates, and cannot decode them.
#[derive(Default, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sheet {
    pub cells: Cells,
    pub spoilt: u32,
    pub allowed: Vec<IpAddr>,
}

#[cods::object]
impl Sheet {
    #[update]
    pub fn paste(&mut self, cells: Cells) {
        self.cells.extend(cells);
    }

    #[update]
    pub fn spoil(&mut self, value: Unreadable) {
        self.spoilt += u32::from(value.0);
    }

    #[update]
    pub fn admit(&mut self, rule: Rule) {
        let Rule::Allow { address } = rule;
        self.allowed.push(address);
    }

    #[query]
    pub fn read(&self) -> Sheet {
        self.clone()
    }
}

#[cods::transaction]
pub fn count_and_spoil(tx: &mut Tx, value: Unreadable) {
    tx.get_mut::<Counter>("sum").add(1000);
    tx.get_mut::<Sheet>("sheet").spoil(value);
}

#[derive(Default, Clone, Serialize, Deserialize)]
pub struct Firewall(Vec<Rule>);

#[cods::object]
impl Firewall {
    #[update]
    pub fn allow(&mut self, address: IpAddr) {
        self.0.push(Rule::Allow { address });
    }

    #[query]
    pub fn rules(&self) -> &Vec<Rule> {
        &self.0
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Draft {
    created: SystemTime,
    text: String,
}

impl Default for Draft {
    fn default() -> Self {
        Self { created: SystemTime::now(), text: String::new() }
    }
}

#[cods::object]
impl Draft {
    #[update]
    pub fn append(&mut self, text: &str) {
        self.text += text;
    }

    #[query]
    pub fn text(&self) -> &str {
        &self.text
    }
}

#[derive(Default, Clone, Serialize, Deserialize)]
pub struct Thread {
    replies: Vec<Thread>,
}

#[cods::object]
impl Thread {
    #[update]
    pub fn nest(&mut self) {
        self.replies = vec![std::mem::take(self)];
    }

    #[query]
    pub fn depth(&self) -> usize {
        std::iter::successors(self.replies.first(), |thread| thread.replies.first()).count()
    }
}

/// The first release takes the tag for a field of a newer program.
#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "type")]
pub struct Reading {
    pub value: u32,
}

#[derive(Default, Clone, Serialize, Deserialize)]
pub struct Gauge(Vec<u32>);

#[cods::object]
impl Gauge {
    #[update]
    pub fn record(&mut self, reading: Reading) {
        self.0.push(reading.value);
    }

    #[query]
    pub fn read(&self) -> &Vec<u32> {
        &self.0
    }
}
