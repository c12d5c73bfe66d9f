//! The objects of a run.

use std::collections::HashMap;

use cods::objects::{List, ListEdit, Text, TextEdit};
use cods::prelude::*;
use serde::{Deserialize, Serialize};

pub use crate::journal::{Journal, SharedJournal};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Loose {
    Number(u32),
    Pair { left: String, right: Option<u8> },
}

/// What simple formats do not bring back as it was.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Awkward {
    number: u32,
    nested: Option<Option<()>>,
    wide: i128,
    by_pair: HashMap<(u8, String), f64>,
    loose: Loose,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    bytes: Vec<u8>,
}

impl Awkward {
    pub fn of(number: u32) -> Self {
        let loose = if number.is_multiple_of(2) {
            Loose::Number(number)
        } else {
            Loose::Pair { left: "é".into(), right: None }
        };
        Self {
            number,
            nested: [None, Some(None), Some(Some(()))][number as usize % 3],
            wide: i128::MIN + i128::from(number),
            by_pair: (0..number % 4).map(|key| ((key as u8, key.to_string()), f64::NEG_INFINITY)).collect(),
            loose,
            bytes: vec![200; [0, 3, 1500][number as usize % 5 % 3]],
        }
    }

    pub fn is_whole(&self) -> bool {
        *self == Self::of(self.number)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Page {
    pub text: Text,
    pub list: List<u32>,
    pub values: HashMap<u8, Awkward>,
    marks: Vec<u32>,
}

#[cods::object]
impl Page {
    #[update(commutes)]
    pub fn edit(&mut self, context: &Context, edit: TextEdit) {
        self.text.edit(context, &edit);
    }

    #[update(commutes)]
    pub fn arrange(&mut self, context: &Context, edit: ListEdit<u32>) {
        self.list.edit(context, edit);
    }

    #[update(key = key, overwrites)]
    pub fn put(&mut self, key: u8, value: Awkward) {
        self.values.insert(key, value);
    }

    /// Whether it panics, half done, depends on its place in the order.
    #[update]
    pub fn mark(&mut self, value: u32) {
        self.marks.push(value);
        if (self.marks.len() + value as usize).is_multiple_of(3) {
            std::panic::resume_unwind(Box::new("by design"));
        }
    }

    #[query]
    pub fn read(&self) -> Page {
        self.clone()
    }
}

/// Which objects it uses, and whether it is undone, depends on its place in the order.
#[cods::transaction]
pub fn carry_over(tx: &mut Tx, context: &Context, from: &str, to: &str, edit: TextEdit) -> Result<(), ()> {
    tx.get_mut::<Page>(from).edit(context, edit);
    let text = tx.get::<Page>(from).text.clone();
    match text.len() % 5 {
        0 => return Err(()),
        1 => tx.delete::<Page>(to),
        2 if !tx.exists::<Page>(to) => tx.get_mut::<Page>(to).text = text,
        _ => tx.get_mut::<Page>(to).marks.push(text.len() as u32),
    }
    Ok(())
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct OldShop {
    sold: Vec<u32>,
}

#[derive(Serialize, Deserialize)]
pub struct OldSale {
    pub number: u32,
}

#[cods::object(name = "Shop")]
impl OldShop {
    #[update]
    pub fn sell(&mut self, sale: OldSale) {
        self.sold.push(sale.number);
    }
}

/// An old node passes the new field on, and pauses at the new method.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Shop {
    sold: Vec<u32>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    gifts: Vec<u32>,
}

#[derive(Serialize, Deserialize)]
pub struct Sale {
    pub number: u32,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_gift: bool,
}

impl Sale {
    pub fn is_gift(number: u32) -> bool {
        number % 4 == 1
    }
}

#[cods::object(name = "Shop")]
impl Shop {
    #[update]
    pub fn sell(&mut self, sale: Sale) {
        self.sold.push(sale.number);
        self.gifts.extend(sale.is_gift.then_some(sale.number));
    }

    #[update]
    pub fn take_stock(&mut self) {
        self.sold.push(0);
    }

    #[query]
    pub fn read(&self) -> Shop {
        self.clone()
    }
}

impl Shop {
    /// No old node has stripped the new field.
    pub fn is_whole(&self) -> bool {
        self.sold.iter().copied().filter(|number| Sale::is_gift(*number)).eq(self.gifts.iter().copied())
    }
}
