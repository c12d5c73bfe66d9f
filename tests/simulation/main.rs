//! Seeded runs in the simulator.

mod age;
mod book;
mod bounded;
mod calls;
mod chaos;
mod delivery;
mod disk;
mod events;
mod failover;
mod founding;
mod hints;
mod identity;
#[path = "../support/journal.rs"]
mod journal;
mod large;
mod leases;
mod lifecycle;
mod limits;
mod list;
mod membership;
mod metrics;
mod outbox;
mod pacing;
mod printed_uck;
mod reach;
#[path = "../support/seeds.rs"]
mod seeds;
mod sessions;
mod strong;
mod support;
mod sweeps;
mod text;
mod transactions;
mod unreadable;
mod upgrades;
#[path = "../support/valve.rs"]
mod valve;
mod versions;
mod views;
mod voiding;
mod voters;
