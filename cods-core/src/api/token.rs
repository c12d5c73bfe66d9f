//! Session tokens.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::error::{Error, Result};
use crate::format::token::Past;

/// Stands for all that a node's calls in one space had seen or done, from [`Space::token`](crate::Space::token).
/// Give it to [`Space::after`](crate::Space::after) on any member.
///
/// As text, and to serde, it is a short word of letters, digits, `-` and `_`, fit for a cookie or a URL. It is no
/// secret and grants nothing: one that is made up can only make its own call wait until the deadline.
///
/// ```
/// use cods::{Token, objects::Counter, prelude::*};
///
/// let sim = Sim::builder().nodes(2).build();
/// let [one, other] = [0, 1].map(|node| sim.node(node).space::<CausalConvergence>());
/// one.connect::<Counter>("likes").add(1).now()?;
/// let cookie = one.token().to_string();
///
/// other.after(&cookie.parse::<Token>()?).wait()?;
/// assert_eq!(other.connect::<Counter>("likes").read().now()?, 1);
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct Token(pub(crate) Past);

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.to_text())
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Token({self})")
    }
}

impl FromStr for Token {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Past::from_text(text)
            .map(Self)
            .map_err(|cause| Error::invalid(format!("this is not a token: {cause}")))
    }
}

impl Serialize for Token {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Token {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}
