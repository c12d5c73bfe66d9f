//! Nodes in this process, each with a store in a directory of its name.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Duration;

use cods::Disk;
use cods::net::Tcp;
use cods::prelude::*;
use tokio::runtime::Runtime;

/// Calls block a plain thread, so that tables of them need no boxed futures.
pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

pub enum Network {
    /// With a source of free addresses. There is no discovery, so no store holds an address.
    Tcp(fn() -> String),
    /// What starts a node on NATS.
    SharedLog(Box<dyn Fn(NodeBuilder) -> cods::Result<Node>>),
}

pub struct Group {
    pub network: Network,
    pub running: BTreeMap<String, Node>,
    directory: PathBuf,
    /// A node keeps its address, since its peers go on dialling that.
    addresses: BTreeMap<String, String>,
}

impl Group {
    pub fn new(directory: &Path, network: Network) -> Self {
        Self { network, running: BTreeMap::new(), directory: directory.into(), addresses: BTreeMap::new() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }

    pub fn address(&mut self, name: &str) -> String {
        let Network::Tcp(free_address) = self.network else { panic!("a node on NATS has no address") };
        self.addresses.entry(name.into()).or_insert_with(free_address).clone()
    }

    /// On TCP it dials those that run.
    pub fn start(&mut self, name: &str) -> Node {
        let running = self.running.keys().filter_map(|peer| self.addresses.get(peer));
        let peers: Vec<_> = running.cloned().collect();
        self.start_with(name, &peers)
    }

    pub fn start_with(&mut self, name: &str, peers: &[String]) -> Node {
        let started = self.try_start(name, peers);
        let node = started.unwrap_or_else(|error| panic!("`{name}` does not start: {error}"));
        self.running.insert(name.into(), node.clone());
        node
    }

    pub fn try_start(&mut self, name: &str, peers: &[String]) -> cods::Result<Node> {
        let store = Disk::open(self.path(name))?;
        let builder = NodeBuilder::new(name).deadline(Duration::from_secs(30)).store(store);
        if let Network::SharedLog(start) = &self.network {
            return start(builder);
        }
        let address = self.address(name);
        RUNTIME.block_on(async {
            let tcp = peers.iter().fold(Tcp::listen(address).await?.without_discovery(), Tcp::peer);
            if peers.is_empty() { builder.found(tcp).await } else { builder.join(tcp).await }
        })
    }

    pub fn stop(&mut self, name: &str) {
        self.running.remove(name).unwrap().shutdown().wait().unwrap();
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.running.values().for_each(|node| _ = node.shutdown().wait());
    }
}
