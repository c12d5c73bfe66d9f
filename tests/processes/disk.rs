//! The store on redb.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use cods::objects::{Map, Queue};
use cods::prelude::*;
use cods::{Disk, Error, Store};

use crate::kv::{Kv, example};
use crate::{counter, loopback};

async fn open(directory: &Path, builder: NodeBuilder) -> cods::Result<Node> {
    builder.store(Disk::open(directory)?).found(loopback().await).await
}

async fn filled() -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    let node = open(directory.path(), NodeBuilder::new("a")).await.unwrap();
    counter(&node).add(7).now().and(node.shutdown().await).unwrap();
    directory
}

#[test]
fn a_runtime_that_ends_without_a_shutdown_leaves_the_last_updates_on_disk() {
    use tokio::runtime::Builder;
    let directory = tempfile::tempdir().unwrap();
    for run in 0..6 {
        let mut builder =
            if run % 2 == 0 { Builder::new_multi_thread() } else { Builder::new_current_thread() };
        builder.enable_all().build().unwrap().block_on(async {
            let counter = counter(&open(directory.path(), NodeBuilder::new("a")).await.unwrap());
            assert_eq!(counter.read().now(), Ok(100 * run));
            (0..100).for_each(|_| counter.add(1).now().unwrap());
        });
    }
}

/// Those that hold data.
fn files(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let data = paths.filter(|path| !path.ends_with("lock") && !path.ends_with("running"));
    data.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

/// The start must fail, name the directory, and leave the store as it was.
async fn refusal(directory: &Path, start: impl Future<Output = cods::Result<Node>>) -> String {
    let before = files(directory);
    let error = start.await.unwrap_err();
    assert!(files(directory) == before, "the store was changed");
    assert!(
        !matches!(error, Error::Store { .. }) || error.to_string().contains(directory.to_str().unwrap()),
        "{error}"
    );
    error.to_string()
}

#[tokio::test]
async fn a_store_in_use_or_of_another_node_or_group_is_refused_untouched() {
    let directory = filled().await;
    let path = directory.path();
    assert!(refusal(path, open(path, NodeBuilder::new("b"))).await.contains("the node `a`"));
    assert!(refusal(path, open(path, NodeBuilder::new("a").group("other"))).await.contains("another group"));

    let tcp = loopback().await;
    let address = tcp.local_addr();
    let _namesake = NodeBuilder::new("z").found(tcp).await.unwrap();
    let join = NodeBuilder::new("a").store(Disk::open(path).unwrap()).join(loopback().await.peer(address));
    assert!(refusal(path, join).await.contains("another group"));

    let node = open(path, NodeBuilder::new("a")).await.unwrap();
    assert!(Disk::open(path).unwrap_err().to_string().contains("in use"));
    assert_eq!(counter(&node).read().now(), Ok(7));
}

#[tokio::test]
async fn a_store_that_lacks_any_one_file_is_refused_untouched() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path();
    let node = open(path, NodeBuilder::new("a")).await.unwrap();
    let map = node.space::<Causal>().connect::<Map<u8, String>>("map");
    map.put(0, "x".repeat(2 << 20)).now().and(node.shutdown().await).unwrap();
    assert!(files(path).len() > 2, "{:?}", files(path).keys());
    for (file, bytes) in files(path) {
        fs::remove_file(&file).unwrap();
        let reason = refusal(path, open(path, NodeBuilder::new("a"))).await;
        assert!(
            reason.contains("damaged") && reason.contains(file.file_name().unwrap().to_str().unwrap()),
            "{reason}"
        );
        fs::write(file, bytes).unwrap();
    }
    open(path, NodeBuilder::new("a")).await.unwrap();
}

#[cfg(unix)]
#[tokio::test]
async fn a_flush_fails_once_the_directory_has_been_removed() {
    let directory = filled().await;
    let node = open(directory.path(), NodeBuilder::new("a")).await.unwrap();
    counter(&node).add(1).now().and(node.flush().await).unwrap();
    directory.close().unwrap();
    let error = counter(&node).add(1).now().and(node.flush().await).unwrap_err();
    assert!(matches!(error, Error::Store { .. }), "{error}");
}

#[tokio::test]
async fn a_newer_format_is_refused_untouched() {
    let directory = filled().await;
    let path = directory.path();
    let mut record = vec![3, 0, 0];
    record.extend(xxhash_rust::xxh3::xxh3_64(&record).to_be_bytes());
    Disk::open(path).unwrap().replace(&record).unwrap();
    assert!(refusal(path, open(path, NodeBuilder::new("a"))).await.contains("newer format 3"));

    let database = redb::Database::open(path.join("cods.redb")).unwrap();
    let transaction = database.begin_write().unwrap();
    transaction
        .open_table(redb::TableDefinition::<&str, u64>::new("meta"))
        .unwrap()
        .insert("format", 3)
        .unwrap();
    transaction.commit().map(|()| drop(database)).unwrap();
    assert!(refusal(path, open(path, NodeBuilder::new("a"))).await.contains("newer format 3"));
}

#[tokio::test]
async fn damage_is_refused_untouched_or_does_not_matter() {
    let directory = filled().await;
    let path = directory.path();
    // As after a crash: a checkpoint with a segment, and a tail, in files that were not closed.
    let node = open(path, NodeBuilder::new("a")).await.unwrap();
    node.space::<Causal>().connect::<Queue<Vec<u8>>>("large").push(vec![1; 300_000]).now().unwrap();
    node.shutdown().await.unwrap();
    let node = open(path, NodeBuilder::new("a")).await.unwrap();
    counter(&node).add(1).now().and(node.flush().await).unwrap();
    let whole = files(path);
    assert_eq!(whole.len(), 3, "{:?}", whole.keys());
    node.shutdown().await.unwrap();

    let (mut random, mut refused) = (fastrand::Rng::with_seed(1), 0);
    for round in 0..200 {
        let mut damaged = whole.clone();
        let bytes = damaged.values_mut().nth(round % 3).unwrap();
        // The header, and the surroundings of every record, live or replaced.
        let records = (60..bytes.len()).filter(|index| bytes[*index..].starts_with(b"cods::Counter"));
        let used: Vec<_> = (0..320).chain(records.flat_map(|index| index - 60..index + 20)).collect();
        let at = used[random.usize(..used.len())];
        match round {
            0..3 => bytes.clear(),
            3..21 => bytes.truncate(at),
            _ => bytes[at] ^= 1 << random.u8(..8),
        }
        files(path).keys().for_each(|file| fs::remove_file(file).unwrap());
        damaged.iter().for_each(|(file, bytes)| fs::write(file, bytes).unwrap());
        match open(path, NodeBuilder::new("a")).await {
            Ok(node) => {
                assert_eq!(
                    (counter(&node).read().now(), node.shutdown().await),
                    (Ok(8), Ok(())),
                    "round {round}"
                )
            }
            Err(error) => {
                assert!(
                    error.to_string().contains("damaged") && files(path) == damaged,
                    "round {round}: {error}"
                );
                refused += 1;
            }
        }
    }
    assert!(refused > 20, "{refused}");
}

#[test]
#[cfg(unix)]
fn a_full_disk_fails_calls_with_the_cause_and_loses_nothing_flushed() {
    let directory = tempfile::tempdir().unwrap();
    let arguments = [
        "--name",
        "a",
        "--criterion",
        "causal",
        "--listen",
        "127.0.0.1:0",
        "--data",
        directory.path().to_str().unwrap(),
    ];
    let mut limited = std::process::Command::new("sh");
    limited
        .args(["-c", r#"trap "" XFSZ; ulimit -f 8192; exec "$0" "$@""#])
        .arg(example("kv").get_program())
        .args(arguments);
    let (mut kv, value) = (Kv::spawn(&mut limited).unwrap(), "x".repeat(100_000));
    let flushed = (0..200)
        .take_while(|key| kv.ask(&format!("put {key} {value}")) == "ok" && kv.ask("flush") == "ok")
        .count();
    let answer = kv.ask("put a b");
    assert!(
        flushed > 0 && answer.starts_with("error store") && answer.contains("too large"),
        "{flushed} {answer}"
    );
    drop(kv);
    let mut kv = Kv::spawn(example("kv").args(arguments)).unwrap();
    assert!((0..flushed).all(|key| kv.ask(&format!("get {key}"))[3..] == value));
}

/// The fixture has operations of it.
#[cods::transaction(name = "fixture-roll")]
fn roll(context: &Context, tx: &mut Tx) {
    tx.get_mut::<Queue<u64>>("rolls").push(context.random());
}

/// The fixture is never made again: what users have stored must open for ever.
#[tokio::test]
async fn a_store_of_format_1_opens_whole() {
    let directory = tempfile::tempdir().unwrap();
    let mut fixture = flate2::read::GzDecoder::new(&include_bytes!("../fixtures/format-1/cods.redb.gz")[..]);
    std::io::copy(&mut fixture, &mut fs::File::create(directory.path().join("cods.redb")).unwrap()).unwrap();
    let node = open(directory.path(), NodeBuilder::new("a")).await.unwrap();
    assert_eq!(counter(&node).read().now(), Ok(102));
    assert_eq!(
        node.space::<Local>().connect::<Map<String, u8>>("map").read().now(),
        Ok([("0".into(), 0), ("1".into(), 1)].into())
    );
    assert_eq!(
        node.space::<BoundedUpdate<1>>().connect::<Queue<u64>>("rolls").read().now(),
        Ok(vec![10605185291588373307, 13588333253223584736])
    );
    assert_eq!(node.space::<Linearizable>().connect::<Queue<u8>>("queue").read().await, Ok(vec![0, 1]));
    let status = node.status();
    assert_eq!((status.members.len(), status.problems), (2, Vec::new()));
}
