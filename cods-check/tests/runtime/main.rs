//! Exploration turned on the runtime itself.

mod promises;
mod violations;
mod workload;
