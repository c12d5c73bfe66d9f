//! What crosses the node's lock: results and change signals on their way to callers, and users' code
//! on its way in.

pub(crate) mod backup;
pub(crate) mod feed;
pub(crate) mod guard;
pub(crate) mod job;
pub(crate) mod signal;
pub(crate) mod ticket;
