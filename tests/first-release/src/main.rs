//! A program of the first release. `.ci/first-release` builds and runs it.
//!
//! | arguments | what it does |
//! |---|---|
//! | `fixtures DIRECTORY` | makes the fixtures that the directory lacks |
//! | `node NAME STORE URL` | runs a node on NATS |
//! | `node NAME STORE ADDRESS PEER...` | runs a node on TCP |

mod faults;
mod healthy;
mod node;
mod shared;
mod stage;

use std::path::Path;

use stage::{Stage, Way};

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["fixtures", directory] => fixtures(Path::new(directory)),
        ["node", name, store, address, peers @ ..] => node::serve(name, store, address, peers),
        _ => panic!("expected `fixtures DIRECTORY` or `node NAME STORE ADDRESS PEER...`"),
    }
}

fn fixtures(directory: &Path) {
    // What users have stored does not change, so neither does a fixture.
    let make = |name: &str, way, script: fn(&mut Stage)| {
        let path = directory.join(format!("{name}.tar.gz"));
        if !path.exists() {
            println!("{name}");
            let mut stage = Stage::new(way);
            script(&mut stage);
            stage.pack(&path);
        }
    };
    make("mesh-shut-down", Way::ShutDown, healthy::rounds);
    make("mesh-killed", Way::Killed, healthy::rounds);
    make("keyed", Way::Mixed, healthy::keyed);
    make("old-version", Way::Mixed, healthy::old_version);
    make("old-default", Way::Killed, healthy::old_default);
    make("paused-tuple-keys", Way::Mixed, faults::tuple_keys);
    make("paused-unreadable", Way::Mixed, faults::unreadable);
    make("paused-tagged-address", Way::Mixed, faults::tagged_address);
    make("varying-default", Way::ShutDown, faults::varying_default);
    make("deep-state", Way::Mixed, faults::deep_state);
    make("tagged-address-state", Way::Mixed, faults::tagged_address_state);
    make("tagged-struct", Way::Mixed, faults::tagged_struct);
    make("nats-uncut", Way::Nats, healthy::rounds);
    make("nats-cut", Way::Nats, healthy::rounds_with_a_snapshot);
    make("nats-paused-tuple-keys", Way::Nats, faults::tuple_keys);
    make("nats-paused-unreadable", Way::Nats, faults::unreadable);
}
