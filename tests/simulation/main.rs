//! Seeded runs in the simulator.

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
mod leases;
mod limits;
mod membership;
mod printed_uck;
mod reach;
mod strong;
mod support;
mod transactions;
mod unreadable;
mod upgrades;
mod voiding;
mod voters;
