//! A text against a naive model: a vector of all characters that have ever been inserted.

use crate::id::{OpId, Timestamp, WriterId};
use crate::objects::{Text, TextEdit};
use crate::spec::context::Context;
use crate::spec::sweep;
use crate::value::{canonical, decode, encode};

type Name = (u64, u64, usize);
/// The characters that it removes, its left neighbour, and what it inserts.
type Splice = (Vec<Name>, Option<Name>, Vec<(Name, char)>);

/// Each with its timestamp, writer and index, and whether it is visible.
#[derive(Default)]
struct Naive(Vec<(Name, char, bool)>);

struct Edit {
    id: OpId,
    timestamp: u64,
    real: TextEdit,

    naive: Vec<Splice>,
}

impl Naive {
    fn visible(&self) -> impl Iterator<Item = &(Name, char, bool)> {
        self.0.iter().filter(|element| element.2)
    }

    fn apply(&mut self, (removed, left, inserted): &Splice) {
        self.0
            .iter_mut()
            .filter(|element| removed.contains(&element.0))
            .for_each(|element| element.2 = false);
        let mut at = left.map_or(0, |left| self.0.iter().position(|element| element.0 == left).unwrap() + 1);
        while self.0.get(at).zip(inserted.first()).is_some_and(|(next, new)| next.0 > new.0) {
            at += 1;
        }
        self.0.splice(at..at, inserted.iter().map(|(name, character)| (*name, *character, true)));
    }
}

#[derive(Default)]
struct Replica {
    text: Text,
    naive: Naive,
    has: Vec<bool>,
    clock: u64,
    issued: u64,
}

impl Replica {
    fn apply_real(&mut self, edit: &Edit) {
        let context = Context::new(edit.id, None, Timestamp(edit.timestamp));
        self.text.edit(&context, &edit.real);
        assert!(context.notes().is_some_and(|notes| !notes.is_order_sensitive));
        self.clock = self.clock.max(edit.timestamp);
    }

    fn edit(&mut self, writer: u64, random: &mut fastrand::Rng, caret: &mut usize) -> Edit {
        self.issued += 1;
        let (timestamp, mut index, mut splices, mut naive) = (self.clock + 1, 0.., Vec::new(), Vec::new());
        for _ in 0..[1, 1, 1, 3][random.usize(..4)] {
            let visible = Vec::from_iter(self.naive.visible().map(|element| element.0));
            let start =
                if random.u32(..4) == 0 { random.usize(..=visible.len()) } else { visible.len().min(*caret) };
            let range = start..visible.len().min(start + [0, 0, 0, 0, 1, 2, 40][random.usize(..7)]);
            let count = if random.u32(..150) == 0 { 2500 } else { [0, 1, 1, 1, 1, 6][random.usize(..6)] };
            let text =
                String::from_iter((0..count).map(|_| ['a', 'b', 'c', 'é', '一', '😀'][random.usize(..6)]));
            let names = text
                .chars()
                .zip(&mut index)
                .map(|(character, index)| ((timestamp, writer, index), character));
            naive.push((
                visible[range.clone()].to_vec(),
                start.checked_sub(1).map(|left| visible[left]),
                names.collect(),
            ));
            self.naive.apply(&naive[naive.len() - 1]);
            splices.push((range, text));
            *caret = start + count;
        }
        let real =
            self.text.replacements(splices.iter().map(|(range, text)| (range.clone(), &**text))).unwrap();
        let real = decode(&encode(&real).unwrap()).unwrap();
        let edit = Edit { id: OpId { writer: WriterId(writer), seq: self.issued }, timestamp, real, naive };
        self.apply_real(&edit);
        edit
    }

    fn catch_up(&mut self, edits: &[Edit], with: &[bool]) {
        self.has.resize(edits.len(), false);
        for (index, edit) in edits.iter().enumerate().filter(|(index, _)| with.get(*index) == Some(&true)) {
            if !std::mem::replace(&mut self.has[index], true) {
                self.apply_real(edit);
                edit.naive.iter().for_each(|splice| self.naive.apply(splice));
            }
        }
    }

    fn check(&self, older: &Text, random: &mut fastrand::Rng) {
        let expected = Vec::from_iter(self.naive.visible().map(|element| element.1));
        assert!(self.text.to_string() == String::from_iter(&expected) && self.text.len() == expected.len());
        let mut buffer = Vec::from_iter(older.to_string().chars());
        for patch in self.text.patches_since(older) {
            let range = patch.position..patch.position + patch.removed.chars().count();
            assert_eq!(String::from_iter(buffer.splice(range, patch.inserted.chars())), patch.removed);
        }
        assert!(buffer == expected);
        let (text, end) = (&self.text, random.usize(..=expected.len()));
        let (start, before) = (random.usize(..=end), String::from_iter(&expected[..end]));
        let (utf8, utf16) = (before.len(), before.encode_utf16().count());
        assert_eq!(
            [
                text.utf8_offset(end),
                text.utf16_offset(end),
                text.position_at_utf8(utf8),
                text.position_at_utf16(utf16)
            ],
            [utf8, utf16, end, end].map(Ok)
        );
        assert_eq!(text.slice(start..end), Ok(String::from_iter(&expected[start..end])));
    }
}

#[test]
fn concurrent_edits_give_what_the_model_does_and_the_same_bytes_in_any_order() {
    for seed in 0..6 {
        println!("seed {seed}");
        let (mut random, mut replicas, mut carets, mut edits) =
            (fastrand::Rng::with_seed(seed), <[Replica; 3]>::default(), [0; 3], Vec::new());
        for _ in 0..900 {
            let (index, other) = (random.usize(..3), replicas[random.usize(..3)].has.clone());
            let (older, replica) = (replicas[index].text.clone(), &mut replicas[index]);
            match random.u64(..[8, 40, 300][seed as usize % 3]) {
                0 => replica.catch_up(&edits, &other),
                1 => replica.text = decode(&encode(&replica.text).unwrap()).unwrap(),
                _ => {
                    edits.push(replica.edit(index as u64 + 1, &mut random, &mut carets[index]));
                    replica.has.resize(edits.len() - 1, false);
                    replica.has.push(true);
                }
            }
            replica.check(&older, &mut random);
        }
        replicas.iter_mut().for_each(|replica| replica.catch_up(&edits, &vec![true; edits.len()]));
        for horizon in [0, replicas[0].clock / 2, replicas[0].clock] {
            let older = replicas[0].text.clone();
            replicas
                .iter_mut()
                .for_each(|replica| sweep::run(&mut replica.text, horizon, &Context::default()));
            assert!(
                replicas
                    .iter()
                    .all(|replica| canonical(&replica.text).ok() == canonical(&replicas[0].text).ok())
            );
            assert!(replicas[1].text.patches_since(&older).is_empty());
            replicas[1].check(&Text::default(), &mut random);
            assert_eq!(replicas[1].text.tombstones() == 0, horizon == replicas[0].clock);
        }
    }
}

#[test]
fn offsets_within_a_character_or_beyond_the_end_are_errors() {
    let text = Text::from("é😀");
    assert!(
        [
            text.position_at_utf8(1),
            text.position_at_utf8(7),
            text.position_at_utf16(2),
            text.position_at_utf16(4),
            text.utf8_offset(3)
        ]
        .iter()
        .all(Result::is_err)
    );
}

#[test]
fn garbled_states_and_edits_are_refused_or_harmless() {
    let (mut random, mut replica) = (fastrand::Rng::with_seed(0), Replica::default());
    let edits = Vec::from_iter((0..30).map(|_| encode(&replica.edit(1, &mut random, &mut 3).real).unwrap()));
    let state = encode(&replica.text).unwrap();
    for seq in 100..20_000 {
        let mut garbled = |bytes: &[u8]| {
            let (mut bytes, at) = (bytes.to_vec(), bytes.len() - 1 - random.usize(..bytes.len().min(300)));
            bytes[at] = random.u8(..);
            bytes
        };
        let mut text: Text = decode(&garbled(&state)).unwrap_or_else(|_| replica.text.clone());
        if let Ok(edit) = decode(&garbled(&edits[seq as usize % edits.len()])) {
            let older = text.clone();
            text.edit(&Context::new(OpId { writer: WriterId(2), seq }, None, Timestamp(seq)), &edit);
            text.patches_since(&older);
            assert_eq!(
                decode::<Text>(&encode(&text).unwrap()).map(|copy| copy.len()).ok(),
                Some(text.to_string().chars().count())
            );
        }
    }
}
