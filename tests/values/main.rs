//! A value comes back as it went in, or its call fails at the caller with nothing sent.

mod alarms;
mod any;
mod blobs;
mod crates;
mod data_model;
mod depth;
mod generator;
mod namesakes;
mod programs;
mod refusals;
mod reordering;
#[path = "../support/seeds.rs"]
mod seeds;
mod shelf;
mod support;
mod upgrades;
