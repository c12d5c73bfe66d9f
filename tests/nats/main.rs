//! Groups on real NATS servers, which these tests start on loopback. They need `nats-server` on the
//! `PATH`, or in `NATS_SERVER`, and fail without it.

mod causes;
mod faults;
#[allow(dead_code)]
#[path = "../support/upgrade/mod.rs"]
mod first_release;
mod groups;
#[allow(dead_code)]
#[path = "../support/kv.rs"]
mod kv;
mod leaves;
mod limits;
#[allow(dead_code)]
#[path = "../support/proxy.rs"]
mod proxy;
mod refusals;
mod restores;
mod servers;
mod upgrade;
mod uploads;
