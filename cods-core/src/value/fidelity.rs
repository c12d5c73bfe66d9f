//! Whether a value comes back as it went in, and whether this program would lose a field of one
//! that another wrote.
//!
//! Both compare bytes with what the type writes after reading them, since serde promises nothing
//! else, and its buffers hide which fields a type ignores. Where a field differs, it is overwritten
//! and the value read again: if that changes nothing, the type does not read it.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::hash::Hash;

use foldhash::{HashMap, HashSet};

use super::compare::{self, Blindness, Field, are_alike};
use super::fault::Fault;
use super::token::Head;
use super::write::{Source, Style, Written, write};

/// What a field is overwritten with: a text that no value holds.
const DECOY: &[u8] = b"\xaa\0\x7fdecoy\x7f\0?";
/// How often a value is read again to explain its differences.
const MAX_PROBES: usize = 48;

/// Reads bytes as some type, and writes the result in a style.
pub(crate) type Rewrite<'a> = &'a dyn Fn(&[u8], Style) -> Result<Written, Fault>;

/// Writes a value so that it comes back, but for fields that its type never reads. With a fault
/// come the bytes, if they can be read at all.
pub(crate) fn write_faithfully(value: Source<'_>, rewrite: Rewrite<'_>) -> Result<Vec<u8>, (Fault, Vec<u8>)> {
    let attempt = |style| {
        let written = write(value, style, None).map_err(|fault| (fault, Vec::new()))?;
        let copy = rewrite(&written.bytes, style).map_err(|fault| (fault, Vec::new()))?;
        let is_alike = |other: &Written| are_alike(&written.bytes, &other.bytes, &Blindness::default());
        if is_alike(&copy) {
            return if written.types == copy.types {
                Ok(written.bytes)
            } else {
                Err((Fault::Altered(None), written.bytes))
            };
        }
        // A value that is written differently each time cannot be judged.
        if write(value, style, None).is_ok_and(|again| !is_alike(&again)) {
            return Ok(written.bytes);
        }
        match FieldProbe::new(&written.bytes, &copy.bytes, &|bytes| rewrite(bytes, style))
            .altered_field(&copy.omitted)
        {
            // The copy has no field that a reader would drop, and take for a newer program's.
            Ok(()) => Ok(copy.bytes),
            Err(field) => Err((Fault::Altered(field), written.bytes)),
        }
    };
    attempt(Style::Usual).or_else(|failure| match failure.0 {
        Fault::Unreadable(_) | Fault::Altered(_) => attempt(Style::BytesAsSequence).or(Err(failure)),
        Fault::Unwritable(_) | Fault::TooDeep(_) => Err(failure),
    })
}

/// A field of `original` that its reader has dropped. `copy` is what that reader writes in `style`.
pub(crate) fn lost_field(original: &[u8], copy: &[u8], style: Style, rewrite: Rewrite<'_>) -> Option<String> {
    if are_alike(original, copy, &Blindness::default()) {
        return None;
    }
    FieldProbe::new(original, copy, &|bytes| rewrite(bytes, style)).lost_field()
}

struct FieldProbe<'a> {
    original: &'a [u8],
    copy: &'a [u8],
    rewrite: &'a dyn Fn(&[u8]) -> Result<Written, Fault>,
    probes: usize,
}

/// The fields of `original` that are too many for those of `copy` with the same key.
fn surplus<'a, K: Hash + Eq>(
    original: &[Field<'a>],
    copy: &[Field<'_>],
    key: impl Fn(&Field<'_>) -> K,
) -> Vec<Field<'a>> {
    let mut balance = HashMap::<K, i64>::default();
    original.iter().for_each(|field| *balance.entry(key(field)).or_default() += 1);
    copy.iter().for_each(|field| *balance.entry(key(field)).or_default() -= 1);
    original.iter().filter(|field| balance[&key(field)] > 0).cloned().collect()
}

/// Fields with one key, the most frequent and then the innermost first: those are likelier to be
/// part of a type than to be keys of a map.
fn grouped<'a, K: Ord>(fields: Vec<Field<'a>>, key: impl Fn(&Field<'a>) -> K) -> Vec<Vec<Field<'a>>> {
    let mut groups = BTreeMap::<K, Vec<_>>::new();
    fields.into_iter().for_each(|field| groups.entry(key(&field)).or_default().push(field));
    let mut groups: Vec<_> = groups.into_values().collect();
    groups.sort_by_key(|group| (Reverse(group.len()), Reverse(group[0].depth)));
    groups
}

fn name(field: &Field<'_>) -> String {
    String::from_utf8_lossy(&field.name[..field.name.len().min(64)]).into_owned()
}

/// The other ways in which `rename_all` spells a name.
fn respellings(name: &[u8]) -> Vec<Vec<u8>> {
    let mut words = vec![Vec::new()];
    for (index, byte) in name.iter().enumerate() {
        let is_separator = matches!(byte, b'_' | b'-');
        if is_separator || byte.is_ascii_uppercase() && index > 0 && name[index - 1].is_ascii_lowercase() {
            words.push(Vec::new());
        }
        words
            .last_mut()
            .into_iter()
            .filter(|_| !is_separator)
            .for_each(|word| word.push(byte.to_ascii_lowercase()));
    }
    let snake = words.join(&b'_');
    words.iter_mut().skip(1).filter_map(|word| word.first_mut()).for_each(u8::make_ascii_uppercase);
    let mut spellings = vec![snake, words.concat()];
    spellings.dedup();
    spellings.retain(|spelling| spelling != name);
    spellings
}

impl<'a> FieldProbe<'a> {
    fn new(original: &'a [u8], copy: &'a [u8], rewrite: &'a dyn Fn(&[u8]) -> Result<Written, Fault>) -> Self {
        Self { original, copy, rewrite, probes: 0 }
    }

    /// Whether the type reads none of these fields. `None` once there have been too many probes.
    fn ignores(&mut self, fields: &[Field<'_>]) -> Option<bool> {
        self.probes = Some(self.probes + 1).filter(|probes| *probes <= MAX_PROBES)?;
        Some(self.ignores_as(fields, fields[0].name))
    }

    /// Whether the type reads these fields under no name: one that does is renamed in one direction.
    fn means_to_ignore(&mut self, fields: &[Field<'_>]) -> bool {
        self.ignores(fields) == Some(true)
            && respellings(fields[0].name).iter().all(|name| self.ignores_as(fields, name))
    }

    fn ignores_as(&self, fields: &[Field<'_>], name: &[u8]) -> bool {
        let Some(head) = Head::text(name.len()) else { return false };
        let mut spans: Vec<_> = fields.iter().map(|field| field.start..field.value.end).collect();
        spans.sort_by_key(|span| span.start);
        let (mut bytes, mut done) = (Vec::with_capacity(self.original.len()), 0);
        for span in spans {
            // In a recursive type one may lie inside another.
            if span.start >= done {
                for part in [&self.original[done..span.start], head.bytes(), name, DECOY] {
                    bytes.extend_from_slice(part);
                }
                done = span.end;
            }
        }
        bytes.extend_from_slice(&self.original[done..]);
        let Ok(probed) = (self.rewrite)(&bytes) else { return false };
        let is_copy = |written: &Written| are_alike(&written.bytes, self.copy, &Blindness::default());
        // A type that fills a field with the time never reads anything alike twice.
        let is_erratic = || (self.rewrite)(self.original).is_ok_and(|again| !is_copy(&again));
        is_copy(&probed) || !probed.bytes.windows(DECOY.len()).any(|window| window == DECOY) && is_erratic()
    }

    /// Succeeds if the copy differs only in fields that it has, or has `omitted`, and does not read.
    fn altered_field(&mut self, omitted: &[&str]) -> Result<(), Option<String>> {
        let mut blindness = Blindness { order_in_texts: true, ..Blindness::default() };
        let mut tried = HashSet::default();
        while !are_alike(self.original, self.copy, &blindness) {
            // With each field that is explained, those around it stop differing.
            let [original, copy] = [self.original, self.copy].map(|bytes| compare::fields(bytes, &blindness));
            // An untagged enum has taken one variant for another.
            let is_gone = |field: &Field<'_>| omitted.iter().all(|name| name.as_bytes() != field.name);
            let missing = surplus(&original, &copy, |field| field.path);
            let gone: HashSet<_> = missing.into_iter().filter(is_gone).map(|field| field.path).collect();
            let mut differing = surplus(&original, &copy, |field| (field.path, field.digest));
            differing.retain(|field| !blindness.paths.contains(&field.path));
            let Some(group) =
                grouped(differing.clone(), |field| (field.name, field.siblings)).into_iter().find(|group| {
                    group.iter().all(|field| !gone.contains(&field.path))
                        && tried.insert((group[0].name, group[0].siblings))
                        && self.means_to_ignore(group)
                })
            else {
                let unread = original.iter().filter(|field| blindness.paths.contains(&field.path));
                let is_explained =
                    |field: &&Field<'_>| unread.clone().any(|other| other.value.contains(&field.start));
                let deepest = differing.iter().take(1024).filter(|field| !is_explained(field));
                return Err(deepest.max_by_key(|field| field.depth).map(name));
            };
            blindness.paths.extend(group.iter().map(|field| field.path));
        }
        Ok(())
    }

    /// A field may also be missing from the copy because it has another name here, or is left out
    /// when empty. When in doubt it counts as lost, which costs only memory.
    fn lost_field(&mut self) -> Option<String> {
        let [original, copy] =
            [self.original, self.copy].map(|bytes| compare::fields(bytes, &Blindness::default()));
        let intact: HashSet<_> = copy.iter().map(|field| field.map).collect();
        let kept: HashSet<_> = copy.iter().map(|field| field.path).collect();
        let missing = surplus(&original, &copy, |field| field.path);
        for group in grouped(missing, |field| (field.name, field.siblings)) {
            let (lost, is_shared) =
                (Some(name(&group[0])), group.iter().any(|field| kept.contains(&field.path)));
            if self.ignores(&group) != Some(false) {
                return lost;
            }
            // A variant, or an item of a tuple, may have gained a field that another already had.
            let variant = |field: &Field<'_>| Some(field.tag).filter(|_| !intact.contains(&field.map));
            let variants = if is_shared { grouped(group, variant) } else { Vec::new() };
            if variants.len() > 1 && variants.iter().any(|variant| self.ignores(variant) != Some(false)) {
                return lost;
            }
        }
        None
    }
}
