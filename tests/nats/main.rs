//! Groups on real NATS servers, which these tests start on loopback. They need `nats-server` on the
//! `PATH`, or in `NATS_SERVER`, and fail without it.

mod faults;
#[allow(dead_code)]
#[path = "../support/upgrade/mod.rs"]
mod first_release;
mod groups;
#[allow(dead_code)]
#[path = "../support/kv.rs"]
mod kv;
mod refusals;
mod servers;
mod upgrade;
