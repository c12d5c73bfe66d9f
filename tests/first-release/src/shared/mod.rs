//! What the first release's program and the tests of the present one both compile. The fixtures
//! hold these types, so their serde forms and their methods must never change.

pub mod faulty;
pub mod group;
pub mod types;
pub mod values;
pub mod workload;
