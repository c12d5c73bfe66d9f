use serde::{Deserialize, Serialize};

/// One value, which starts as its type's `Default`.
///
/// ```
/// # use cods::{objects::Register, prelude::*};
/// # let space = Sim::builder().build().node(0).space::<Linearizable>();
/// let owner = space.connect::<Register<Option<String>>>("owner");
/// assert!(owner.compare_and_set(None, Some("north".into())).wait()?);
/// assert!(!owner.compare_and_set(None, Some("south".into())).wait()?);
/// # cods::Result::<()>::Ok(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Register<T> {
    value: T,
}

#[crate::object(name = "cods::Register", non_exhaustive)]
impl<T: Clone + PartialEq> Register<T> {
    /// Replaces the value.
    #[update]
    pub fn write(&mut self, value: T) {
        self.value = value;
    }

    /// Replaces the value if it is `expected`, and says whether it was.
    #[update]
    pub fn compare_and_set(&mut self, expected: T, value: T) -> bool {
        let matches = self.value == expected;
        if matches {
            self.value = value;
        }
        matches
    }

    /// The value.
    #[query]
    pub fn read(&self) -> &T {
        &self.value
    }
}
