//! Exploration turned on the runtime itself.

mod membership;
mod promises;
mod violations;
mod workload;
