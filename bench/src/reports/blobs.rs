//! Bytes as an argument, written plainly and through `serde_bytes`.

use cods::Call;
use cods::prelude::*;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use serde_json::json;

use crate::Outcome;
use crate::measure::{contender, medians, seconds};

const BLOB_BYTES: usize = 64 << 10;
const CALLS: usize = 2000;

#[derive(Serialize, Deserialize)]
struct Upload<B> {
    body: B,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Meter(usize);

#[cods::object]
impl Meter {
    #[update]
    fn slice(&mut self, bytes: &[u8]) {
        self.0 += bytes.len();
    }

    #[update]
    #[allow(clippy::ptr_arg, reason = "it is the type that is measured")]
    fn vector(&mut self, bytes: &Vec<u8>) {
        self.0 += bytes.len();
    }

    #[update]
    fn wrapped(&mut self, bytes: &ByteBuf) {
        self.0 += bytes.len();
    }

    #[update]
    fn field(&mut self, upload: &Upload<Vec<u8>>) {
        self.0 += upload.body.len();
    }

    #[update]
    fn wrapped_field(&mut self, upload: &Upload<ByteBuf>) {
        self.0 += upload.body.len();
    }

    #[query]
    fn total(&self) -> usize {
        self.0
    }
}

/// Microseconds for a call, which encodes its argument and runs it.
fn micros(call: impl Fn(&SharedMeter<Local>) -> Call<(), Local>) -> f64 {
    let meter = Sim::builder().without_disks().build().node(0).space::<Local>().connect::<Meter>("meter");
    let time = seconds(|| (0..CALLS).for_each(|_| call(&meter).now().unwrap()));
    assert_eq!(meter.total().now(), Ok(CALLS * BLOB_BYTES));
    time * 1e6 / CALLS as f64
}

pub fn run() -> Outcome {
    let plain = Upload { body: (0..=255).cycle().take(BLOB_BYTES).collect::<Vec<u8>>() };
    let wrapped = Upload { body: ByteBuf::from(plain.body.clone()) };
    let contenders = vec![
        contender("&[u8]", || micros(|meter| meter.slice(&plain.body))),
        contender("Vec<u8>", || micros(|meter| meter.vector(&plain.body))),
        contender("serde_bytes", || micros(|meter| meter.wrapped(&wrapped.body))),
        contender("Vec<u8> in a struct", || micros(|meter| meter.field(&plain))),
        contender("serde_bytes in a struct", || micros(|meter| meter.wrapped_field(&wrapped))),
    ];
    Ok(json!({"µs for a call with 64 KiB": medians(5, contenders).json()}))
}
