//! What only looks like a second block for one type.

use cods::Object;
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
struct Twin;

#[cfg(test)]
#[cods::object(name = "outer")]
impl Twin {}

#[cfg(not(test))]
#[cods::object(name = "absent")]
impl Twin {}

mod inner {
    use super::*;

    #[derive(Clone, Default, Serialize, Deserialize)]
    pub struct Twin;

    #[cods::object(name = "inner")]
    impl Twin {}
}

#[test]
fn types_of_one_name_in_nested_scopes_each_have_a_block() {
    #[derive(Clone, Default, Serialize, Deserialize)]
    struct Twin;

    #[cods::object(name = "local")]
    impl Twin {}

    assert_eq!(
        [self::Twin::type_name(), inner::Twin::type_name(), Twin::type_name()],
        ["outer", "inner", "local"]
    );
}

macro_rules! copy {
    ($name:literal) => {
        #[derive(Clone, Default, Serialize, Deserialize)]
        pub struct Copied;

        #[cods::object(name = $name)]
        impl Copied {}
    };
}
copy!("outer copy");

mod copied {
    use super::*;

    copy!("inner copy");
}

#[test]
fn a_declarative_macro_can_put_one_block_in_nested_scopes() {
    assert_eq!([Copied::type_name(), copied::Copied::type_name()], ["outer copy", "inner copy"]);
}
