//! One call at a time at a member that is not the primary, among three on loopback TCP.

use std::time::Instant;

use cods::objects::Register;
use cods::prelude::*;
use serde_json::{Value, json};

use crate::Outcome;
use crate::measure::{each_criterion, quantile, rounded};

async fn of<C: Criterion>(has_disk: bool) -> Result<(String, Value), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let nodes = super::group(3, has_disk.then_some(directory.path())).await?;
    let [writer, watcher] = [1, 2].map(|node| nodes[node].space::<C>().connect::<Register<u32>>("register"));
    let (mut changes, mut samples) = (watcher.watch(), [(); 3].map(|()| Vec::new()));
    for value in 1..=if has_disk { 300 } else { 2000 } {
        let start = Instant::now();
        writer.write(value).await?;
        samples[0].push(start.elapsed());
        if C::name() != Local::name() {
            changes.next().await;
            samples[1].push(start.elapsed());
        }
        let start = Instant::now();
        assert_eq!(writer.read().await?, value);
        samples[2].push(start.elapsed());
    }
    super::shut_down(nodes).await?;
    let [update, seen, query] = samples.map(|samples| {
        let mut micros: Vec<_> = samples.iter().map(|sample| sample.as_secs_f64() * 1e6).collect();
        (!micros.is_empty()).then(|| [0.5, 0.99].map(|share| rounded(quantile(&mut micros, share))))
    });
    Ok((
        format!("{}{}, µs p50 and p99", C::name(), if has_disk { " with disk" } else { "" }),
        json!({"update": update, "seen elsewhere": seen, "query": query}),
    ))
}

pub fn run() -> Outcome {
    let runtime = tokio::runtime::Runtime::new()?;
    let all = |has_disk| {
        each_criterion!(C => runtime.block_on(of::<C>(has_disk));
            Local, Pipelined, Causal, StrongUpdate, CausalConvergence, BoundedUpdate<64>, PrimaryCommit, CacheConsistent, Sequential, Linearizable, Serializable)
    };
    [false, true].into_iter().flat_map(all).collect()
}
