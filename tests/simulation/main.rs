//! Seeded runs in the simulator.

mod age;
mod book;
mod bounded;
mod calls;
mod chaos;
mod delivery;
mod disk;
mod failover;
mod founding;
mod hints;
mod identity;
mod large;
mod leases;
mod limits;
mod membership;
mod pacing;
mod printed_uck;
mod reach;
mod strong;
mod support;
mod transactions;
mod unreadable;
mod upgrades;
mod voiding;
mod voters;
