//! Seeded values of `Any`, all of which serde can read back.

use fastrand::Rng;

use crate::any::{
    Adjacent, Any, Choice, Couple, Entries, Fields, Flattened, Float, Internal, Keys, Marker, Newtype,
    Nothings, Stream, Untagged,
};

/// The values that a seed stands for.
pub fn values(seed: u64) -> Vec<Any> {
    let mut generator = Generator { random: Rng::with_seed(seed), levels: 0, is_buffered: false };
    let value = |levels| {
        generator.levels = levels;
        generator.any()
    };
    [0, 0, 0, 0, 1, 1, 2, 2, 3, 4, 5, 6].map(value).into()
}

struct Generator {
    random: Rng,
    /// How much deeper the value may nest.
    levels: u32,
    /// The value is read through serde's buffer, which has no 128-bit integers.
    is_buffered: bool,
}

impl Generator {
    fn any(&mut self) -> Any {
        if self.levels == 0 || self.random.u8(..8) == 0 {
            return self.leaf();
        }
        self.levels -= 1;
        let value = self.branch();
        self.levels += 1;
        value
    }

    fn leaf(&mut self) -> Any {
        match self.random.u8(..if self.is_buffered { 18 } else { 20 }) {
            0 => Any::UnitVariant,
            1 => Any::EmptyTuple(),
            2 => Any::EmptyStruct {},
            3 => Any::Unit(()),
            4 => Any::UnitStruct(Marker),
            5 => Any::Bool(self.random.bool()),
            6 => Any::Signed(self.bits() as _, self.bits() as _, self.bits() as _, self.bits() as _),
            7 => Any::Unsigned(self.bits() as _, self.bits() as _, self.bits() as _, self.bits() as _),
            8 => Any::F32(self.f32()),
            9 => Any::F64(self.f64()),
            10 => Any::Char(self.char()),
            11 => Any::Text(self.text()),
            12 => Any::Bytes(self.octets().into()),
            13 => Any::Octets(self.octets()),
            14 => Any::Array((self.bits() as u32).to_le_bytes()),
            15 => Any::OctetStream(Stream(self.octets())),
            16 => Any::Nothings(self.nothings().into()),
            17 => Any::Keys(self.keys().into()),
            18 => Any::Wide(self.bits() as _, self.bits()),
            _ => Any::WideKeys(self.several(|this| (this.bits() as _, this.bits()))),
        }
    }

    fn branch(&mut self) -> Any {
        match self.random.u8(..16) {
            0 => Any::Maybe(self.maybe(|this| this.maybe(Self::boxed))),
            1 => Any::Newtype(Newtype(self.boxed())),
            2 => Any::Tuple((self.byte(), self.byte(), self.bits() as _, self.boxed())),
            3 => Any::TupleStruct(Couple(self.byte(), self.boxed())),
            4 => Any::Struct { first: self.boxed(), second: self.maybe(Self::boxed) },
            5 => Any::List(self.several(Self::any)),
            6 => Any::Stream(Stream(self.several(Self::any))),
            7 => Any::Map(self.several(|this| (this.any(), this.any()))),
            8 | 9 => Any::Internal(self.buffered(Self::internal).into()),
            10 | 11 => Any::Adjacent(self.adjacent().into()),
            12 | 13 => Any::Untagged(self.buffered(Self::untagged).into()),
            _ => Any::Flattened(self.buffered(Self::flattened).into()),
        }
    }

    fn buffered<T>(&mut self, make: fn(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.is_buffered, true);
        let value = make(self);
        self.is_buffered = outer;
        value
    }

    fn internal(&mut self) -> Internal {
        match self.random.u8(..6) {
            0 => Internal::Unit,
            1 | 2 => Internal::Struct { value: self.any(), maybe: self.maybe_twice(), octets: self.octets() },
            3 | 4 => Internal::Enum(self.any()),
            _ => Internal::Map(self.named()),
        }
    }

    fn adjacent(&mut self) -> Adjacent {
        match self.random.u8(..4) {
            0 => Adjacent::Unit,
            1 => Adjacent::Newtype(self.maybe(|this| this.maybe(Self::any))),
            2 => Adjacent::Tuple(self.byte(), self.any()),
            _ => Adjacent::Struct { value: self.any() },
        }
    }

    fn untagged(&mut self) -> Untagged {
        match self.random.u8(..13) {
            0 => Untagged::Unit,
            1 => Untagged::Bool(self.random.bool()),
            2 => Untagged::Integer(self.bits() as _),
            3 => Untagged::Float(self.f64()),
            4 => Untagged::Address((self.bits() as u32).to_be_bytes().into()),
            5 => Untagged::Text(self.text()),
            6 => Untagged::Octets(self.octets()),
            7..10 => Untagged::Tuple(self.any(), self.any()),
            _ => Untagged::Struct { value: self.any() },
        }
    }

    fn flattened(&mut self) -> Flattened {
        let fields = Fields { value: self.any(), maybe: self.maybe_twice() };
        let choice = match self.random.bool() {
            true => Choice::Newtype(self.byte()),
            false => Choice::Struct { value: self.any() },
        };
        Flattened { own: self.byte(), fields, choice, rest: self.named() }
    }

    /// The names are no field's and no tag's, since they may be written beside those.
    fn named(&mut self) -> Entries<String, Any> {
        self.several(|this| (format!("#{}", this.text()), this.any()))
    }

    fn nothings(&mut self) -> Nothings {
        Nothings {
            unit: self.maybe(|_| ()),
            unit_struct: self.maybe(|_| Marker),
            newtype: self.maybe_twice().map(Newtype),
            untagged: self.maybe(|_| Untagged::Unit),
            deep: self.maybe(|this| this.maybe_twice().map(|inner| inner.map(drop))),
        }
    }

    fn keys(&mut self) -> Keys {
        Keys {
            number: self.several(|this| (this.bits() as _, this.byte())),
            option: self.several(|this| (this.maybe(|this| this.maybe(|this| this.random.bool())), 0)),
            tuple: self.several(|this| ((this.byte(), this.text()), this.byte())),
            octets: self.several(|this| (this.octets(), this.byte())),
        }
    }

    fn boxed(&mut self) -> Box<Any> {
        self.any().into()
    }

    fn maybe<T>(&mut self, make: fn(&mut Self) -> T) -> Option<T> {
        (self.random.u8(..3) > 0).then(|| make(self))
    }

    fn maybe_twice(&mut self) -> Option<Option<u8>> {
        self.maybe(|this| this.maybe(Self::byte))
    }

    fn several<T, C: FromIterator<T>>(&mut self, make: fn(&mut Self) -> T) -> C {
        (0..self.random.u8(..4)).map(|_| make(self)).collect()
    }

    /// Often next to a power of two or its negative, where an encoding changes width.
    fn bits(&mut self) -> u128 {
        let power = self.pick(&[0, 5, 7, 8, 15, 16, 31, 32, 63, 64, 127]);
        let edge = (1u128 << power) + self.random.u128(..3) - 1;
        let any = self.random.u128(..);
        self.pick(&[edge, edge.wrapping_neg(), any])
    }

    fn byte(&mut self) -> u8 {
        self.bits() as u8
    }

    fn f32(&mut self) -> Float<f32> {
        let (any, nan) = (self.random.u32(..), self.random.u32(..) | f32::NAN.to_bits());
        Float(self.pick(&[-0.0, 1.0, f32::INFINITY, f32::from_bits(nan), f32::from_bits(any)]))
    }

    fn f64(&mut self) -> Float<f64> {
        let (any, nan) = (self.random.u64(..), self.random.u64(..) | f64::NAN.to_bits());
        Float(self.pick(&[-0.0, 1.0, f64::NEG_INFINITY, f64::from_bits(nan), f64::from_bits(any)]))
    }

    fn char(&mut self) -> char {
        let any = self.random.char(..);
        self.pick(&['\0', 'a', '7', '"', 'é', char::MAX, any])
    }

    /// Now and then at the edge of what a short header holds.
    fn length(&mut self) -> usize {
        match self.random.u8(..8) {
            0 => self.pick(&[15, 16, 31, 32, 255, 256]),
            _ => self.random.usize(..5),
        }
    }

    fn text(&mut self) -> String {
        let is_ascii = self.random.bool();
        (0..self.length()).map(|_| if is_ascii { self.random.lowercase() } else { self.char() }).collect()
    }

    /// Half of them are valid text, which a `String` would take if it were offered bytes.
    fn octets(&mut self) -> Vec<u8> {
        let highest = self.pick(&[127, 255]);
        (0..self.length()).map(|_| self.random.u8(..=highest)).collect()
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }
}
