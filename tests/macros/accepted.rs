//! Shapes of objects and methods.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use cods::prelude::*;
use cods::{Error, Object};
use serde::{Deserialize, Serialize};

use crate::on_both_paths;

#[derive(Clone, Serialize, Deserialize)]
struct Bounded<T, const N: usize>(Vec<T>);

impl<T, const N: usize> Default for Bounded<T, N> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

#[cods::object]
impl<C, const N: usize> Bounded<C, N>
where
    C: Ord,
{
    #[update]
    fn push(&mut self, value: C) -> Result<usize, C> {
        if self.is_full() {
            return Err(value);
        }
        self.0.push(value);
        Ok(self.0.len())
    }

    #[update]
    fn merge(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    #[query]
    fn max(&self) -> Option<&C> {
        self.0.iter().max()
    }

    fn is_full(&self) -> bool {
        self.0.len() >= N
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Card(u8);

#[test]
fn generics_const_generics_and_where_clauses() {
    on_both_paths!(|space| {
        let one = space.connect::<Bounded<Card, 1>>("stack");
        assert_eq!((one.push(Card(1)).wait()?, one.push(Card(2)).wait()?), (Ok(1), Err(Card(2))));
        one.merge(Bounded(vec![Card(7)])).wait()?;
        assert_eq!(one.max().wait()?, Some(Card(7)));
        assert_eq!(space.connect::<Bounded<Card, 2>>("stack").max().wait()?, None);
        assert_eq!(space.connect::<Bounded<u8, 1>>("stack").max().wait()?, None);
        assert_eq!(format!("{one:?}"), r#"SharedBounded(Bounded<Card,1> "stack" on "n1")"#);
    });
}

#[test]
fn two_types_with_one_name_are_refused() {
    on_both_paths!(|space| {
        space.connect::<Bounded<Vec<u8>, 1>>("a").max().wait()?;
        let clash = space.connect::<Bounded<std::collections::VecDeque<u8>, 1>>("b").max().wait();
        assert!(matches!(clash, Err(Error::Invalid { reason, .. }) if reason.contains("both named")));
    });
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
enum Light {
    #[default]
    Off,
    On {
        level: u8,
    },
}

#[cods::object]
impl Light {
    #[update]
    fn set(&mut self, level: u8) -> Self {
        std::mem::replace(self, Self::On { level })
    }

    #[query]
    fn get(&self) -> &Self {
        self
    }
}

#[test]
fn an_enum_as_state_with_its_operation_and_output_enums() {
    on_both_paths!(|space| {
        let light = space.connect::<Light>("light");
        assert_eq!(light.set(3).wait()?, Light::Off);
        assert_eq!(light.call(LightOp::Set { level: 4 }).wait()?, LightOutput::Set(Light::On { level: 3 }));
        assert_eq!(light.call(LightOp::Get).wait()?, LightOutput::Get(Light::On { level: 4 }));
    });
    let op: LightOp = serde_json::from_str(r#"{"set": {"level": 2}}"#).unwrap();
    assert_eq!(
        (format!("{op:?}"), serde_json::to_string(&LightOp::Get).unwrap()),
        ("Set { level: 2 }".into(), r#""get""#.into())
    );
    assert_eq!(Light::Off.apply(op.clone(), &Context::default()), LightOutput::Set(Light::Off));
}

#[derive(Serialize, Deserialize)]
struct Point {
    x: u8,
    y: u8,
}

/// Neither `Clone`, `Debug` nor `Serialize`.
struct Opaque(u8);

#[derive(Clone, Default, Serialize, Deserialize)]
struct Notes {
    lines: Vec<String>,
    path: PathBuf,
}

#[cods::object]
impl Notes {
    #[update]
    fn borrow(&mut self, text: &str, numbers: &[u8], point: &Point, words: &[&str], path: &Path) {
        self.lines.push(format!("{text} {numbers:?} {} {words:?}", point.x));
        self.path = path.into();
    }

    #[update]
    fn nest<'a>(
        &mut self,
        maybe: Option<&'a str>,
        pair: (&'a str, Point),
        cow: Cow<'_, str>,
        list: Vec<&Point>,
    ) -> &str {
        self.lines.push(format!("{maybe:?} {} {} {cow} {}", pair.0, pair.1.y, list.len()));
        &self.lines[self.lines.len() - 1]
    }

    #[update]
    fn patterns(
        &mut self,
        (a, b): (u8, u8),
        Point { x, y }: Point,
        _: u8,
        mut sum: u8,
        &[first]: &[u8; 1],
    ) -> Opaque {
        sum += a + b + x + y + first;
        Opaque(sum)
    }

    #[query]
    fn lines(&self) -> &[String] {
        &self.lines
    }

    #[query]
    #[allow(clippy::type_complexity)]
    fn views(
        &self,
        prefix: &str,
    ) -> (Vec<&str>, Result<&Path, &'static str>, Cow<'_, str>, BTreeMap<usize, &str>) {
        let matching = || self.lines.iter().map(String::as_str).filter(|line| line.starts_with(prefix));
        (matching().collect(), Ok(&self.path), "cow".into(), matching().enumerate().collect())
    }

    #[query]
    fn lengths(&self) -> impl Iterator<Item = usize> + '_ {
        self.lines.iter().map(String::len)
    }
}

#[test]
fn borrowed_arguments_patterns_and_borrowed_results() {
    on_both_paths!(|space| {
        let (notes, point) = (space.connect::<Notes>("notes"), || Point { x: 1, y: 2 });
        notes.borrow("a", &[1], &point(), &["w"], Path::new("p")).wait()?;
        assert_eq!(
            notes.nest(Some("m"), ("p", point()), "c".into(), vec![&point()]).wait()?,
            r#"Some("m") p 2 c 1"#
        );
        assert_eq!(notes.nest(None, ("p", point()), "c".into(), Vec::new()).wait()?, "None p 2 c 0");
        assert_eq!(notes.patterns((1, 2), point(), 99, 10, &[4]).wait()?.0, 20);
        let first = String::from(r#"a [1] 1 ["w"]"#);
        assert_eq!(
            (notes.lines().wait()?[0].clone(), notes.lengths().wait()?),
            (first.clone(), vec![13, 17, 12])
        );
        assert_eq!(
            notes.views("a").wait()?,
            (vec![first.clone()], Ok("p".into()), "cow".into(), [(0, first)].into())
        );
    });
}

mod awkward {
    #[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
    pub struct Names(u8);

    /// Shadows what careless generated code would rely on.
    #[allow(dead_code)]
    type Result<T> = Option<T>;

    #[cods::object]
    #[allow(clippy::should_implement_trait)]
    impl Names {
        pub const STEP: u8 = 1;

        /// Documentation goes to the handle.
        #[update]
        pub fn r#type(&mut self, r#in: u8) {
            self.0 = r#in * Self::STEP;
        }

        #[query]
        pub fn clone(&self) -> u8 {
            self.0
        }

        #[query]
        pub(crate) fn watch(&self) -> u8 {
            self.0 + 1
        }

        #[query]
        pub(super) fn id(&self) -> u8 {
            self.0 + 2
        }

        #[update]
        pub fn apply(&mut self) {}

        #[query]
        pub fn default(&self) {}

        #[cfg(test)]
        #[query]
        pub fn twin(&self) -> bool {
            true
        }

        #[cfg(not(test))]
        #[query]
        pub fn twin(&self) -> NoSuchType {}

        #[cfg(all(test, not(test)))]
        #[update]
        pub fn absent(&mut self, _: NoSuchType) {}
    }
}

#[test]
fn raw_identifiers_the_librarys_own_names_visibility_and_cfg() {
    on_both_paths!(|space| {
        let names = space.connect::<awkward::Names>("names");
        let (copy, _changes) = (Clone::clone(&names), Handle::watch(&names));
        copy.r#type(5).wait().and(names.apply().wait()).and(names.default().wait())?;
        assert_eq!([names.clone().wait()?, names.watch().wait()?, names.id().wait()?], [5, 6, 7]);
        assert!(names.twin().wait()? && names.object_name() == "names");
    });
}

type Checked<T> = Result<T, String>;

#[cods::transaction(name = "pinned")]
fn stamp(context: &Context, tx: &mut Tx, (name, level): (&str, u8)) -> Checked<cods::WriterId> {
    tx.get_mut::<Light>(name).set(level);
    if level > 0 { Ok(context.author()) } else { Err("too dark".into()) }
}

#[cods::transaction]
fn peek<'a>(tx: &'a mut Tx, _: &Context) -> &'a Light {
    tx.get::<Light>("light")
}

#[test]
fn transactions_with_a_context_patterns_an_aliased_result_and_a_borrow() {
    on_both_paths!(|space| {
        assert!(
            space.run(stamp(("light", 1))).wait()?.is_ok() && space.run(stamp(("light", 0))).wait()?.is_err()
        );
        assert_eq!(space.run(peek()).wait()?, Light::On { level: 1 });
    });
}

macro_rules! cell {
    ($name:ident, $ty:ty) => {
        #[derive(Clone, Default, Serialize, Deserialize)]
        struct $name(String);

        #[cods::object]
        impl $name {
            #[update]
            fn set(&mut self, value: $ty) -> &str {
                self.0 = value.to_string();
                &self.0
            }
        }
    };
}
cell!(FromMacro, &str);

#[test]
fn an_object_can_come_from_a_declarative_macro() {
    on_both_paths!(|space| { assert_eq!(space.connect::<FromMacro>("cell").set("x").wait()?, "x") });
}
