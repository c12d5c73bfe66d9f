//! The tests of the promises can fail: on weaker criteria, and on broken ones.

use cods::criterion::{Delivery, Log, Operation, Order, Plan, Queries, Updates};
use cods::prelude::*;
use cods_check::Criterion as Promise;
use cods_check::{Cause, Explorer};
use serde::{Deserialize, Serialize};

use crate::workload::windows;

/// The verdict must come from an exact search, so a failure that is too large for one is passed over.
fn violates<C: Criterion>(promise: Promise) {
    let explore = |first| {
        windows(Explorer::<C>::new()).promises(promise).steps(24).seeds(first..3000).run().unwrap_err()
    };
    let mut failure = explore(0);
    while failure.cause == Cause::Undecided(promise) {
        failure = explore(failure.seed + 1);
    }
    assert_eq!(failure.cause, Cause::Violated(promise), "{failure}");
}

macro_rules! violations {
    ($($(#[$attribute:meta])? $test:ident: $criterion:ty, $promise:ident;)+) => {
        $(#[test] $(#[$attribute])? fn $test() { violates::<$criterion>(Promise::$promise) })+
    };
}

violations! {
    local_is_not_pipelined: Local, Pipelined;
    pipelined_is_not_weakly_causal: Pipelined, WeakCausal;
    causal_does_not_converge: Causal, Update;
    strong_update_is_not_weakly_causal: StrongUpdate, WeakCausal;
    causal_convergence_is_not_pipelined: CausalConvergence, Pipelined;
    bounded_update_0_is_not_strong_update: BoundedUpdate<0>, StrongUpdate;
    #[ignore = "it is slow"]
    at_scale_bounded_update_4_is_not_strong_update: BoundedUpdate<4>, StrongUpdate;
    primary_commit_is_not_strong_update: PrimaryCommit, StrongUpdate;
    cache_consistent_is_not_sequential: CacheConsistent, Sequential;
    sequential_is_not_linearizable: Sequential, Linearizable;
    serializable_is_not_linearizable: Serializable, Linearizable;
    linearizable_is_not_serializable: Linearizable, Serializable;

    causal_without_the_causal_wait_is_caught: NoCausalWait, Causal;
    strong_update_without_replay_is_caught: NoReplay, Update;
    sequential_without_the_wait_for_own_updates_is_caught: NoWaitForOwn, Sequential;
}

macro_rules! broken {
    ($($name:ident: $plan:expr, $hook:ident;)+) => {$(
        #[derive(Default, Serialize, Deserialize)]
        struct $name;

        impl Criterion for $name {
            const PLAN: Plan = $plan;

            fn name() -> String {
                stringify!($name).into()
            }

            fn $hook(&mut self, log: &mut Log, operation: &Operation) {
                log.apply(operation);
            }
        }
    )+};
}

broken! {
    NoCausalWait: Plan::wait_free(Delivery::Fifo, Order::Arrival), on_delivery;
    NoReplay: Plan::wait_free(Delivery::Fifo, Order::Timestamp), on_delivery;
    NoWaitForOwn: Plan::committed(Updates::WhenFinal, Queries::AtOnce), on_commit;
}
