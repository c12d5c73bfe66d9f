//! What programs hold: nodes, spaces, handles and calls. These lock the engine, and nothing else
//! does.

mod ask;
pub(crate) mod batch;
pub(crate) mod call;
pub(crate) mod changes;
pub(crate) mod driver;
pub(crate) mod events;
pub(crate) mod handle;
pub(crate) mod node;
mod parse;
mod pending;
pub(crate) mod shared;
pub(crate) mod space;
pub(crate) mod token;
