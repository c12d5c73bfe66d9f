//! Exploration turned on the runtime itself.

mod membership;
mod promises;
mod rare;
#[path = "../../../tests/support/seeds.rs"]
mod seeds;
mod sequences;
mod violations;
mod voters;
mod workload;
