//! Seeded runs in the simulator.

mod chaos;
mod support;
