//! A criterion of your own, through the public API, and the checker's verdict on it.
//!
//! `Batched` is causal convergence that checkpoints less often: it lets stable updates gather, and
//! folds them when eight have come. Folding later never changes what a query sees.

use cods::criterion::{Delivery, Log, Operation, Order, Plan, Timestamp};
use cods::objects::{Window, WindowOp};
use cods_check::{Cause, Criterion, Explorer};
use serde::{Deserialize, Serialize};

const BATCH: u32 = 8;

/// Its state travels in snapshots and is kept on disk, with the objects.
#[derive(Default, Serialize, Deserialize)]
struct Batched {
    /// Updates delivered since the last fold.
    gathered: u32,
}

impl cods::Criterion for Batched {
    const PLAN: Plan = Plan::wait_free(Delivery::Causal, Order::Timestamp);

    fn name() -> String {
        "batched".into()
    }

    fn on_delivery(&mut self, log: &mut Log, operation: &Operation) {
        log.insert(operation);
        self.gathered += 1;
    }

    fn on_stable(&mut self, log: &mut Log, timestamp: Timestamp) {
        if self.gathered >= BATCH {
            log.apply_through(timestamp);
            self.gathered = 0;
        }
    }
}

impl cods::WaitFree for Batched {}

fn explorer() -> Explorer<Batched> {
    Explorer::new().object::<Window<u8, 2>>("window", |random| {
        let value = random.range(1..100);
        random.pick(&[WindowOp::Write { value }, WindowOp::Read])
    })
}

fn main() {
    let report = explorer().promises(Criterion::CausalConvergence).run().unwrap();
    println!("`causal-convergence` holds in {} runs, for {} calls\n", report.runs, report.returned);
    assert!(report.runs == 100 && report.returned > 3000 && report.excused == 0);

    let failure = explorer().promises(Criterion::Sequential).run().expect_err("it never waits");
    println!("{failure}");
    assert_eq!(failure.cause, Cause::Violated(Criterion::Sequential));
}

#[test]
fn it_is_causally_convergent_and_not_sequential() {
    main();
}
