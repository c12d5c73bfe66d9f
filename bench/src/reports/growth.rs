//! Memory, disk and restart time as the history grows: one writer and two readers, all with disks.

use std::path::Path;

use cods::objects::Map;
use cods::prelude::*;
use serde_json::{Value, json};

use crate::maps::{keys, puts};
use crate::measure::{rounded, seconds};
use crate::{Outcome, heap};

fn largest_store(directory: &Path) -> std::io::Result<u64> {
    (0..3).try_fold(0, |largest, node| Ok(super::bytes_in(&directory.join(node.to_string()))?.max(largest)))
}

fn after(count: usize) -> Outcome {
    let (runtime, directory, keys) = (tokio::runtime::Runtime::new()?, tempfile::tempdir()?, keys(1000));
    let mut nodes = Vec::new();
    let heap = heap::growth(|| {
        nodes = runtime.block_on(super::group(3, Some(directory.path()))).unwrap();
        let maps: Vec<_> = nodes
            .iter()
            .map(|node| node.space::<CausalConvergence>().connect::<Map<String, i64>>("map"))
            .collect();
        for (key, value) in puts(&keys, 0).take(count) {
            maps[0].put(key.string.clone(), value).now().unwrap();
            if value % 50_000 == 49_999 {
                nodes[0].replicated(Members::All).wait().unwrap();
            }
        }
        // Long enough for the last operations to be folded, and their memory given back.
        std::thread::sleep(std::time::Duration::from_secs(3));
        assert!(maps.iter().all(|map| map.read().now() == maps[0].read().now()));
    });
    let disk = largest_store(directory.path())?;
    // A copy of a running node's store is what a crash leaves.
    let crashed = tempfile::tempdir()?;
    std::fs::create_dir(crashed.path().join("0"))?;
    for file in std::fs::read_dir(directory.path().join("0"))?.flatten() {
        std::fs::copy(file.path(), crashed.path().join("0").join(file.file_name()))?;
    }
    runtime.block_on(super::shut_down(nodes))?;
    let restart = seconds(|| {
        let nodes = runtime.block_on(super::group(1, Some(crashed.path()))).unwrap();
        assert_eq!(
            nodes[0].space::<CausalConvergence>().connect::<Map<String, i64>>("map").len().now(),
            Ok(keys.len())
        );
    });
    Ok(
        json!({"heap bytes a node": rounded(heap / 3.0), "disk bytes": disk, "restart ms": rounded(restart * 1e3)}),
    )
}

pub fn run() -> Outcome {
    [100_000, 10_000_000]
        .into_iter()
        .map(|count| Ok((format!("after {count} puts"), after(count)?)))
        .collect::<Result<Value, _>>()
}
