//! Ready-made objects. They are written with `#[cods::object]`, like any of yours.

mod counter;
mod list;
mod lock;
mod map;
mod queue;
mod register;
mod set;
mod text;
mod window;

pub use self::counter::{Counter, CounterOp, CounterOutput, SharedCounter};
pub use self::list::{ItemId, List, ListEdit, ListOp, ListOutput, SharedList};
pub use self::lock::{Lease, Lock, LockOp, LockOutput, SharedLock};
pub use self::map::{Map, MapOp, MapOutput, SharedMap};
pub use self::queue::{Queue, QueueOp, QueueOutput, SharedQueue};
pub use self::register::{Register, RegisterOp, RegisterOutput, SharedRegister};
pub use self::set::{Set, SetOp, SetOutput, SharedSet};
pub use self::text::{Receipt, SharedText, Text, TextEdit, TextOp, TextOutput};
pub use self::window::{SharedWindow, Window, WindowOp, WindowOutput};
pub use crate::sequence::{Cursor, Patch};
