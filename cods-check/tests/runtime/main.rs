//! Exploration turned on the runtime itself.

mod membership;
mod promises;
mod rare;
mod sequences;
mod violations;
mod voters;
mod workload;
