//! Bytes cost their length and a few more, without `serde_bytes`.

use std::time::Duration;

use cods::Limits;
use cods::prelude::*;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::support::reboot;

/// Room for the longer headers of a longer value, operation and frame, and for one more report.
const A_FEW: usize = 64;
const DELAY: Duration = Duration::from_millis(5);

#[derive(Serialize, Deserialize)]
struct Upload {
    name: String,
    content: Vec<u8>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Blob(Vec<u8>);

#[cods::object]
impl Blob {
    #[update]
    fn own(&mut self, content: Vec<u8>) {
        self.0 = content;
    }

    #[update]
    fn borrow(&mut self, content: &[u8]) {
        self.0 = content.into();
    }

    #[update]
    fn upload(&mut self, upload: Upload) {
        self.0 = upload.content;
    }

    #[update]
    fn marked(&mut self, content: ByteBuf) {
        self.0 = content.into_vec();
    }

    #[query]
    fn content(&self) -> &[u8] {
        &self.0
    }
}

type Write = fn(&SharedBlob<CausalConvergence>, Vec<u8>) -> cods::Call<(), CausalConvergence>;

fn blob(sim: &Sim, node: usize) -> SharedBlob<CausalConvergence> {
    sim.node(node).space::<CausalConvergence>().connect::<Blob>("blob")
}

fn content(length: usize) -> Vec<u8> {
    (0..=255).rev().cycle().take(length).collect()
}

fn assert_costs_its_length(write: Write) {
    let traffic = |length| {
        // With one delay and one duration, all runs have the same periodic reports.
        let sim = Sim::builder().nodes(2).delay(DELAY..=DELAY).build();
        write(&blob(&sim, 0), content(length)).now().unwrap();
        sim.run_for(100 * DELAY);
        assert!(blob(&sim, 1).content().now() == Ok(content(length)));
        sim.traffic().bytes as usize
    };
    let overhead = traffic(0);
    for length in [100, 5000, 200_000] {
        let cost = traffic(length) - overhead;
        // A long frame can bring one more round of reports.
        assert!(cost <= length + 4 * A_FEW, "{length} bytes cost {cost}");
    }

    let mut limits = Limits::default();
    limits.operation_bytes = 10_000 + A_FEW;
    write(&blob(&Sim::builder().limits(limits).build(), 0), content(10_000)).now().unwrap();
}

#[test]
fn a_vector_of_bytes_costs_its_length() {
    assert_costs_its_length(|blob, content| blob.own(content));
}

#[test]
fn a_slice_of_bytes_costs_its_length() {
    assert_costs_its_length(|blob, content| blob.borrow(&content));
}

#[test]
fn bytes_inside_a_struct_cost_their_length() {
    assert_costs_its_length(|blob, content| blob.upload(Upload { name: "photo".into(), content }));
}

#[test]
fn bytes_marked_with_serde_bytes_cost_their_length() {
    assert_costs_its_length(|blob, content| blob.marked(content.into()));
}

#[test]
fn bytes_in_a_state_cost_their_length_on_disk() {
    let stored = |length| {
        let sim = Sim::builder().build();
        blob(&sim, 0).own(content(length)).now().unwrap();
        sim.settle();
        reboot(&sim, 0);
        sim.backup(0).bytes()
    };
    let cost = stored(100_000) - stored(1);
    assert!(cost <= 100_000 + A_FEW, "100,000 bytes cost {cost}");
}
