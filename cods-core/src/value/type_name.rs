//! Stable names for type arguments, so that `Stack<u32>` and `Stack<Card>` are different objects.
//!
//! A name is read off the type's `Deserialize`, by feeding it made-up values and noting what it
//! asks for: `u32`, `str`, `[T]`, `{K:V}`, `T?`, `(A,B)`, or the name of a struct or an enum. So it
//! depends on neither the compiler nor the module, and adding a field does not change it.
//!
//! Serde does not tell a generic struct's arguments. The compiler's type names serve only to pick
//! them out among the types met inside it; their text never enters a name.

use std::any::type_name;
use std::collections::BTreeMap;
use std::marker::PhantomData;

use serde::de::value::{Error, StrDeserializer};
use serde::de::{self, DeserializeOwned, DeserializeSeed, Error as _, Visitor};

/// Recursive types are cut off here.
const MAX_DEPTH: usize = 12;
/// Each run tries another variant of the enums it meets.
const MAX_RUNS: usize = 64;
/// Values made up in one run; wide recursive types would otherwise take exponential time.
const MAX_VALUES: usize = 10_000;

/// The stable name of `T`.
pub fn stable_name<T: DeserializeOwned>() -> String {
    let mut seen = Asked::default();
    while seen.run < seen.variants.clamp(1, MAX_RUNS) {
        seen.values = 0;
        // A type may refuse a made-up value; it has said what it is by then.
        let _ = crate::sync::guard::catch(|| seen.probe(PhantomData::<T>, 0).0.map(drop));
        seen.run += 1;
    }
    seen.name(type_name::<T>(), 0)
}

/// What a type asked for. Parts are the compiler's names of the types inside.
enum Pattern {
    Plain(&'static str),
    /// A struct or an enum: serde's name, and the compiler's, past any pointer to it.
    Declared(&'static str, &'static str),
    Compound {
        open: &'static str,
        separator: &'static str,
        close: &'static str,
        parts: Vec<&'static str>,
    },
}

#[derive(Default)]
struct Asked {
    patterns: BTreeMap<&'static str, Pattern>,
    run: usize,
    variants: usize,
    values: usize,
}

impl Asked {
    fn probe<'de, S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
        depth: usize,
    ) -> (Result<S::Value, Error>, &'static str) {
        let of = type_name::<S::Value>();
        self.values += 1;
        if depth > 2 * MAX_DEPTH {
            return (Err(Error::custom("too deep")), of);
        }
        (seed.deserialize(NameProbe { seen: self, of, depth }), of)
    }

    fn name(&self, of: &str, depth: usize) -> String {
        let list = |parts: &[&str], separator| {
            parts.iter().map(|part| self.name(part, depth + 1)).collect::<Vec<_>>().join(separator)
        };
        match self.patterns.get(of).filter(|_| depth < MAX_DEPTH) {
            None if of.parse::<i128>().is_ok() || of.parse::<bool>().is_ok() => of.into(),
            None => "_".into(),
            Some(Pattern::Plain(name)) => (*name).into(),
            Some(Pattern::Declared(name, declared)) => match &type_arguments(declared)[..] {
                [] => (*name).into(),
                arguments => format!("{name}<{}>", list(arguments, ",")),
            },
            Some(Pattern::Compound { open, separator, close, parts }) => {
                format!("{open}{}{close}", list(parts, separator))
            }
        }
    }
}

/// Splits `a::B<c::D<E, F>, G>` into `c::D<E, F>` and `G`.
fn type_arguments(name: &str) -> Vec<&str> {
    let inner = name.strip_suffix('>').and_then(|name| name.split_once('<'));
    let mut nesting = 0;
    let at_top_comma = |c| {
        nesting += i32::from("<([".contains(c)) - i32::from(">)]".contains(c));
        c == ',' && nesting == 0
    };
    let arguments = inner.map(|(_, inner)| inner.split(at_top_comma).map(str::trim).collect::<Vec<_>>());
    arguments.unwrap_or_default().into_iter().filter(|argument| !argument.starts_with('\'')).collect()
}

struct NameProbe<'a> {
    seen: &'a mut Asked,
    of: &'static str,
    depth: usize,
}

impl<'a> NameProbe<'a> {
    fn note(&mut self, pattern: Pattern) {
        self.seen.patterns.entry(self.of).or_insert(pattern);
    }

    fn items(self, left: usize, variants: &'static [&'static str]) -> ProbedItems<'a> {
        ProbedItems { seen: self.seen, depth: self.depth + 1, left, variants, parts: Vec::new() }
    }

    /// Containers hold one item, or none once recursion has to end.
    fn some_or_none(&self) -> usize {
        usize::from(self.depth < MAX_DEPTH && self.seen.values < MAX_VALUES)
    }

    fn compound<T>(
        self,
        [open, separator, close]: [&'static str; 3],
        items: usize,
        visit: impl FnOnce(&mut ProbedItems<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let of = self.of;
        let mut items = self.items(items, &[]);
        let value = visit(&mut items);
        if !items.parts.is_empty() {
            let pattern = Pattern::Compound { open, separator, close, parts: items.parts };
            items.seen.patterns.insert(of, pattern);
        }
        value
    }

    /// Probes the value inside a wrapper, whose type only the visitor knows.
    fn inner<T>(
        self,
        visit: impl FnOnce(NameProbe<'_>) -> Result<T, Error>,
        of: &'static str,
    ) -> Result<T, Error> {
        if self.depth > 2 * MAX_DEPTH {
            return Err(Error::custom("too deep"));
        }
        visit(NameProbe { seen: self.seen, of, depth: self.depth + 1 })
    }
}

macro_rules! plain {
    ($($method:ident $name:literal $visit:ident($($value:expr)?))*) => {$(
        fn $method<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Error> {
            self.note(Pattern::Plain($name));
            visitor.$visit($($value)?)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for NameProbe<'_> {
    type Error = Error;

    plain! {
        deserialize_bool "bool" visit_bool(false) deserialize_char "char" visit_char('a')
        deserialize_i8 "i8" visit_i8(1) deserialize_i16 "i16" visit_i16(1) deserialize_i32 "i32" visit_i32(1)
        deserialize_i64 "i64" visit_i64(1) deserialize_i128 "i128" visit_i128(1)
        deserialize_u8 "u8" visit_u8(1) deserialize_u16 "u16" visit_u16(1) deserialize_u32 "u32" visit_u32(1)
        deserialize_u64 "u64" visit_u64(1) deserialize_u128 "u128" visit_u128(1)
        deserialize_f32 "f32" visit_f32(1.0) deserialize_f64 "f64" visit_f64(1.0)
        deserialize_str "str" visit_str("") deserialize_string "str" visit_str("")
        deserialize_identifier "str" visit_str("")
        deserialize_bytes "bytes" visit_bytes(&[0; 16]) deserialize_byte_buf "bytes" visit_bytes(&[0; 16])
        deserialize_unit "()" visit_unit() deserialize_any "any" visit_unit()
        deserialize_ignored_any "any" visit_unit()
    }

    fn deserialize_option<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Error> {
        let inner = type_arguments(type_name::<V::Value>()).first().copied().unwrap_or_default();
        self.note(Pattern::Compound { open: "", separator: "", close: "?", parts: vec![inner] });
        if self.some_or_none() == 0 {
            return visitor.visit_none();
        }
        self.inner(|probe| visitor.visit_some(probe), inner)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let items = self.some_or_none();
        self.compound(["[", "", "]"], items, |items| visitor.visit_seq(items))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let items = self.some_or_none();
        self.compound(["{", ":", "}"], items, |items| visitor.visit_map(items))
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value, Error> {
        self.compound(["(", ",", ")"], length, |items| visitor.visit_seq(items))
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        mut self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.note(Pattern::Declared(name, type_name::<V::Value>()));
        visitor.visit_unit()
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_tuple_struct(name, 1, visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        mut self,
        name: &'static str,
        length: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.note(Pattern::Declared(name, type_name::<V::Value>()));
        visitor.visit_seq(&mut self.items(length, &[]))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_tuple_struct(name, fields.len(), visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        mut self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.note(Pattern::Declared(name, type_name::<V::Value>()));
        self.seen.variants = self.seen.variants.max(variants.len());
        visitor.visit_enum(self.items(0, variants))
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// The made-up contents of a container, or the variants of an enum.
struct ProbedItems<'a> {
    seen: &'a mut Asked,
    depth: usize,
    left: usize,
    variants: &'static [&'static str],
    parts: Vec<&'static str>,
}

impl ProbedItems<'_> {
    fn value<'de, S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        let (value, of) = self.seen.probe(seed, self.depth);
        self.parts.push(of);
        value
    }
}

impl<'de> de::SeqAccess<'de> for ProbedItems<'_> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        self.left = left;
        self.value(seed).map(Some)
    }
}

impl<'de> de::MapAccess<'de> for ProbedItems<'_> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        self.value(seed)
    }
}

impl<'de> de::EnumAccess<'de> for ProbedItems<'_> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self), Error> {
        let choice = (self.seen.run + self.depth).checked_rem(self.variants.len());
        let variant = choice.map(|index| self.variants[index]).ok_or_else(|| Error::custom("no variant"))?;
        Ok((seed.deserialize(StrDeserializer::new(variant))?, self))
    }
}

impl<'de> de::VariantAccess<'de> for ProbedItems<'_> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        Ok(())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(mut self, seed: S) -> Result<S::Value, Error> {
        self.value(seed)
    }

    fn tuple_variant<V: Visitor<'de>>(self, left: usize, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_seq(ProbedItems { left, ..self })
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.tuple_variant(fields.len(), visitor)
    }
}

#[cfg(test)]
#[allow(dead_code)]
mod tests {
    use std::collections::HashMap;

    use serde::Deserialize;

    use super::*;

    #[derive(Deserialize)]
    struct Card {
        rank: u8,
    }

    #[derive(Deserialize)]
    struct Tagged<T> {
        tag: String,
        value: Vec<T>,
    }

    #[derive(Deserialize)]
    enum Tree<T> {
        Branch(Box<Tree<T>>, Box<Tree<T>>),
        Leaf(T),
    }

    /// These names are on users' disks: they must never change.
    #[test]
    fn names_are_pinned() {
        assert_eq!(stable_name::<u32>(), "u32");
        assert_eq!(stable_name::<String>(), "str");
        assert_eq!(stable_name::<Vec<Option<i8>>>(), "[i8?]");
        assert_eq!(stable_name::<HashMap<String, (bool, Card)>>(), "{str:(bool,Card)}");
        assert_eq!(stable_name::<Box<Card>>(), "Card");
        assert_eq!(stable_name::<Tagged<Card>>(), "Tagged<Card>");
        assert_eq!(stable_name::<Box<Tagged<u8>>>(), "Tagged<u8>");
        assert_eq!(stable_name::<Tree<i64>>(), "Tree<i64>");
        assert_eq!(stable_name::<Result<u8, String>>(), "Result<u8,str>");
        assert_eq!(stable_name::<serde_json::Value>(), "any");
    }
}
