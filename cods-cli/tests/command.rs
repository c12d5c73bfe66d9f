//! The command, on stores of both formats, and `Node::backup`.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use cods::net::Tcp;
use cods::objects::{Counter, Map, Register};
use cods::{Disk, Error, prelude::*};
use serde_json::{Value, json};

fn files(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(directory).into_iter().flatten().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

/// Its output, or its error.
fn run(verb: &str, directory: &Path) -> Result<String, String> {
    let output = Command::new(env!("CARGO_BIN_EXE_cods")).arg(verb).arg(directory).output().unwrap();
    let [out, error] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert_eq!(output.status.code(), Some(i32::from(!error.is_empty())), "{error}");
    if error.is_empty() { Ok(out) } else { Err(error) }
}

/// The same, for a directory that no node is using, which must stay as it is.
fn cods(verb: &str, directory: &Path) -> Result<String, String> {
    let (before, result) = (files(directory), run(verb, directory));
    assert!(files(directory) == before, "`{verb}` has written");
    result
}

fn dump(directory: &Path) -> Vec<Value> {
    cods("dump", directory).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

async fn start(directory: &Path) -> Node {
    let tcp = Tcp::listen("127.0.0.1:0").await.unwrap();
    NodeBuilder::new("north").group("shop").store(Disk::open(directory).unwrap()).found(tcp).await.unwrap()
}

type Awkward = (BTreeMap<(u8, bool), f64>, Option<Option<u8>>, Vec<u8>, i128);

#[cods::transaction]
fn double(tx: &mut Tx, name: &str) {
    let value = tx.get::<Counter>(name).read();
    tx.get_mut::<Counter>(name).add(value);
}

#[tokio::test]
async fn a_dump_has_the_objects_of_the_last_checkpoint_and_the_operations_since() {
    let root = tempfile::tempdir().unwrap();
    let (live, copy) = (root.path().join("live"), root.path().join("copy"));
    let node = start(&live).await;
    let awkward: Awkward = ([((1, true), f64::NAN), ((2, false), 0.5)].into(), Some(None), vec![0, 255], -7);
    node.space::<Linearizable>().connect::<Register<Awkward>>("a\"b").write(awkward).await.unwrap();
    node.shutdown().await.unwrap();

    let node = start(&live).await;
    let space = node.space::<Linearizable>();
    let visits = space.connect::<Counter>("visits");
    visits.add(3).await.and(space.run(double("visits")).await).unwrap();
    space.atomically(|batch| batch.delete::<Counter>("visits")).await.unwrap();
    node.backup(&copy).await.unwrap();

    let lines = dump(&copy);
    let state = json!({"value": [{"[1,true]": "NaN", "[2,false]": 0.5}, [null], [0, 255], -7]});
    assert_eq!(
        (&lines[0]["kind"], &lines[0]["name"], &lines[0]["state"]),
        (&json!("object"), &json!("a\"b"), &state)
    );
    let newer = Vec::from_iter(lines.iter().filter(|line| line["in_states"] == false));
    assert_eq!(Vec::from_iter(newer.iter().map(|line| &line["action"])), ["update", "transaction", "batch"]);
    assert_eq!((&newer[0]["method"], &newer[0]["arguments"]), (&json!("add"), &json!([3])));
    assert_eq!(newer[2]["parts"], json!([{"action": "deletion", "type": "cods::Counter", "name": "visits"}]));
    let info = run("info", &live).unwrap();
    for line in [
        "node: north",
        "group: shop",
        "voters: north",
        "format: 2",
        "space linearizable",
        "committed operations: 4",
    ] {
        assert!(info.contains(line), "{info}");
    }
}

#[test]
fn every_store_of_the_first_release_is_read() {
    let mut objects = 0;
    for archive in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/format-1")).unwrap() {
        let (archive, root) = (archive.unwrap().path(), tempfile::tempdir().unwrap());
        if archive.to_string_lossy().ends_with(".tar.gz") {
            tar::Archive::new(flate2::read::GzDecoder::new(fs::File::open(&archive).unwrap()))
                .unpack(&root)
                .unwrap();
        }
        let directories =
            fs::read_dir(&root).unwrap().map(|entry| entry.unwrap().path()).chain([root.path().into()]);
        for store in directories.filter(|path: &PathBuf| path.join("cods.redb").exists()) {
            assert!(run("info", &store).unwrap().contains("format: 1\n"));
            assert!(run("verify", &store).is_ok_and(|out| out.starts_with("ok")), "{archive:?}");
            let lines = run("dump", &store).unwrap();
            objects += lines.lines().filter(|line| line.starts_with(r#"{"kind":"object""#)).count();
        }
    }
    assert!(objects > 50, "{objects}");
}

/// Makes a store with a segment.
async fn filled(directory: &Path) -> Node {
    let node = start(directory).await;
    let pages = node.space::<CausalConvergence>().connect::<Map<u32, String>>("pages");
    (0..600).for_each(|page| pages.put(page, "x".repeat(1000)).now().unwrap());
    pages.remove(&0).settled().await.unwrap();
    node.shutdown().await.unwrap();
    start(directory).await
}

#[tokio::test]
async fn damage_a_newer_redb_and_a_wrong_path_are_told_apart() {
    let root = tempfile::tempdir().unwrap();
    let (directory, refusal) = (root.path(), |path: &Path| cods("verify", path).unwrap_err());
    assert!(
        refusal(directory).contains("holds no store") && refusal(&directory.join("none")).contains("none")
    );
    filled(directory).await.shutdown().await.unwrap();
    assert!(refusal(&directory.join("cods.redb")).contains("is a file"));

    let change = |path: &Path, offsets: &[usize], value: u8| {
        let (whole, mut bytes) = (fs::read(path).unwrap(), fs::read(path).unwrap());
        offsets.iter().for_each(|offset| bytes[*offset] = value);
        fs::write(path, bytes).unwrap();
        let error = refusal(directory);
        fs::write(path, whole).map(|()| error).unwrap()
    };
    let segment =
        files(directory).into_keys().find(|path| path.to_string_lossy().contains("objects-")).unwrap();
    assert!(change(&segment, &[5000], 0).contains("damaged"));
    assert!(change(&directory.join("cods.tail"), &[3], 9).contains("damaged"));
    let newer = change(&directory.join("cods.redb"), &[64, 192], 4);
    assert!(newer.contains("newer redb") && !newer.contains("damaged"), "{newer}");
    assert!(cods("verify", directory).is_ok());
}

#[tokio::test(flavor = "multi_thread")]
async fn backups_under_load_are_whole_private_and_have_all_earlier_updates() {
    let root = tempfile::tempdir().unwrap();
    let node = filled(&root.path().join("live")).await;
    let space = node.space::<CausalConvergence>();
    let (pages, count) = (space.connect::<Map<u32, String>>("pages"), space.connect::<Counter>("count"));
    let load = tokio::spawn(async move {
        for page in 0.. {
            pages.put(1 + page % 599, "y".repeat(20_000)).settled().await.unwrap();
        }
    });
    for round in 1..=6 {
        let copy = root.path().join(format!("backups/{round}"));
        count.add(1).now().and(node.backup(&copy).await).unwrap();
        #[cfg(unix)]
        for path in files(&copy).into_keys().chain([copy.clone(), root.path().join("live")]) {
            assert_eq!(
                std::os::unix::fs::MetadataExt::mode(&fs::metadata(&path).unwrap()) & 0o077,
                0,
                "{path:?}"
            );
        }
        assert!(
            matches!(node.backup(&copy).await, Err(Error::Store { reason, .. }) if reason.contains("not empty"))
        );
        let inside = node.backup(root.path().join("live/backup")).await;
        assert!(matches!(inside, Err(Error::Store { reason, .. }) if reason.contains("inside the store")));
        let restored = start(&copy).await;
        let space = restored.space::<CausalConvergence>();
        assert_eq!(space.connect::<Counter>("count").read().now(), Ok(round));
        assert_eq!(space.connect::<Map<u32, String>>("pages").len().now(), Ok(599));
        restored.shutdown().await.unwrap();
    }
    load.abort();
    assert_eq!(fs::read_dir(root.path().join("backups")).unwrap().count(), 6, "a draft is left");

    let bare = NodeBuilder::new("bare").found(Tcp::listen("127.0.0.1:0").await.unwrap()).await.unwrap();
    assert!(bare.backup(root.path().join("bare")).await.unwrap_err().to_string().contains("no store"));
}

#[tokio::test]
async fn deleting_an_object_frees_its_disk_space() {
    let directory = tempfile::tempdir().unwrap();
    let node = filled(directory.path()).await;
    let has_segment = || {
        fs::read_dir(&directory)
            .unwrap()
            .any(|entry| entry.unwrap().file_name().to_string_lossy().starts_with("objects-"))
    };
    assert!(has_segment());
    node.space::<CausalConvergence>().delete::<Map<u32, String>>("pages").await.unwrap();
    for _ in 0..600 {
        if !has_segment() {
            return;
        }
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
    }
    panic!("the object is still on disk");
}
