//! The built-in criteria, one to a file.

mod bounded_update;
mod cache_consistent;
mod causal;
mod causal_convergence;
pub(crate) mod criterion;
pub(crate) mod erased;
pub(crate) mod latest;
mod linearizable;
mod local;
mod pipelined;
pub(crate) mod plan;
mod primary_commit;
mod sequential;
mod serializable;
mod strong_update;

pub use self::bounded_update::BoundedUpdate;
pub use self::cache_consistent::CacheConsistent;
pub use self::causal::Causal;
pub use self::causal_convergence::CausalConvergence;
use self::criterion::Criterion;
use self::erased::AnyCriterion;
pub use self::linearizable::Linearizable;
pub use self::local::Local;
pub use self::pipelined::Pipelined;
pub use self::primary_commit::PrimaryCommit;
pub use self::sequential::Sequential;
pub use self::serializable::Serializable;
pub use self::strong_update::StrongUpdate;

/// The built-in criterion of that name. With it a node folds and trims a space that its own
/// program does not use.
pub(crate) fn built_in(name: &str) -> Option<Box<dyn AnyCriterion>> {
    fn named<C: Criterion>(name: &str) -> Option<Box<dyn AnyCriterion>> {
        (C::name() == name).then(|| Box::new(C::default()) as _)
    }
    let fixed = [
        named::<Local>,
        named::<Pipelined>,
        named::<Causal>,
        named::<StrongUpdate>,
        named::<CausalConvergence>,
        named::<PrimaryCommit>,
        named::<CacheConsistent>,
        named::<Sequential>,
        named::<Linearizable>,
        named::<Serializable>,
    ];
    fixed.iter().find_map(|named| named(name)).or_else(|| Some(Box::new(BoundedUpdate::named(name)?)))
}
