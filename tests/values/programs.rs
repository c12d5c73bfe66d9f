//! An old and a new program, of which the new one has added a field at every depth.
//!
//! Their objects share a name, so each simulated node gets the one it uses first after a start.

/// Where an entry holds the new field.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub enum Place {
    /// At the top of an argument, and at the top of the state.
    Top,
    Struct,
    Vec,
    MapValue,
    Option,
    Tuple,
    Variant,
    Tagged,
    Adjacent,
    Untagged,
    Flattened,
    /// Beside a field of the same name that both programs have.
    Namesake,
    /// Below all of those at once.
    Deep,
}

macro_rules! program {
    ($program:ident $(adds $note:ident)?) => {
        pub mod $program {
            use std::collections::BTreeMap;

            use serde::{Deserialize, Serialize};

            use super::Place;

            #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
            pub struct Leaf {
                id: u32,
                $(#[serde(default)] $note: u32,)?
            }

            #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
            #[serde(tag = "type")]
            pub enum Tagged {
                Item { id: u32, $(#[serde(default)] $note: u32,)? },
                Holder { entries: Vec<Entry> },
            }

            #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
            #[serde(tag = "t", content = "c")]
            pub enum Adjacent {
                Item { id: u32, $(#[serde(default)] $note: u32,)? },
            }

            #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
            #[serde(untagged)]
            pub enum Untagged {
                Item { id: u32, $(#[serde(default)] $note: u32,)? },
                Holder(BTreeMap<String, Option<Entry>>),
            }

            #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
            pub struct Flattened {
                own: u32,
                #[serde(flatten)]
                leaf: Leaf,
            }

            #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
            pub enum Entry {
                Top,
                Struct(Leaf),
                Vec(Vec<Leaf>),
                MapValue(BTreeMap<u32, Leaf>),
                Option(Option<Leaf>),
                Tuple((u32, Leaf)),
                Variant { id: u32, $(#[serde(default)] $note: u32,)? },
                Tagged(Tagged),
                Adjacent(Adjacent),
                Untagged(Untagged),
                Flattened(Flattened),
                Namesake { note: u32, leaf: Leaf },
            }

            pub fn leaf(id: u32, _value: u32) -> Leaf {
                Leaf { id, $($note: _value)? }
            }

            /// The old program has nowhere to put `value`.
            pub fn entry(place: Place, id: u32, value: u32) -> Entry {
                let (plain, leaf) = (leaf(id, 0), leaf(id, value));
                match place {
                    Place::Top => Entry::Top,
                    Place::Struct => Entry::Struct(leaf),
                    Place::Vec => Entry::Vec(vec![plain, leaf]),
                    Place::MapValue => Entry::MapValue([(0, plain), (1, leaf)].into()),
                    Place::Option => Entry::Option(Some(leaf)),
                    Place::Tuple => Entry::Tuple((id, leaf)),
                    Place::Variant => Entry::Variant { id, $($note: value)? },
                    Place::Tagged => Entry::Tagged(Tagged::Item { id, $($note: value)? }),
                    Place::Adjacent => Entry::Adjacent(Adjacent::Item { id, $($note: value)? }),
                    Place::Untagged => Entry::Untagged(Untagged::Item { id, $($note: value)? }),
                    Place::Flattened => Entry::Flattened(Flattened { own: id, leaf }),
                    Place::Namesake => Entry::Namesake { note: id, leaf },
                    Place::Deep => {
                        let inner = [("inner".into(), Some(entry(Place::Flattened, id, value)))].into();
                        Entry::Tagged(Tagged::Holder { entries: vec![Entry::Untagged(Untagged::Holder(inner))] })
                    }
                }
            }

            #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
            pub struct Catalogue {
                pub entries: BTreeMap<u32, Entry>,
                // Left out while empty, or an old node would notice it and so keep all the other
                // fields by accident.
                $(
                    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
                    pub $note: BTreeMap<u32, u32>,
                )?
            }

            #[cods::object]
            impl Catalogue {
                #[update]
                pub fn add(&mut self, id: u32, entry: Entry) {
                    self.entries.insert(id, entry);
                }

                #[update]
                pub fn add_at_top(&mut self, leaf: Leaf) {
                    self.entries.insert(leaf.id, Entry::Top);
                    $(self.$note.extend((leaf.$note > 0).then_some((leaf.id, leaf.$note)));)?
                }

                $(
                    /// Puts the field in the state without its having been in an argument.
                    #[update]
                    pub fn build(&mut self, place: Place, id: u32, $note: u32) {
                        match place {
                            Place::Top => self.add_at_top(leaf(id, $note)),
                            _ => self.add(id, entry(place, id, $note)),
                        }
                    }
                )?

                #[query]
                pub fn all(&self) -> &Self {
                    self
                }
            }
        }
    };
}

program!(old);
program!(new adds note);
