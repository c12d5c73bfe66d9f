//! The group that a fixture is taken from.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use cods::net::Nats;
use flate2::{Compression, write::GzEncoder};
use tempfile::TempDir;

use crate::shared::group::{Group, Network, RUNTIME};

/// The network, and how the nodes end.
#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    ShutDown,
    Killed,
    /// `b` is killed, and the others shut down.
    Mixed,
    /// As `Mixed`, on NATS.
    Nats,
}

pub struct Stage {
    pub group: Group,
    way: Way,
    server: Option<Server>,
    server_address: String,
    directory: TempDir,
}

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        _ = Command::new("sh").args(["-c", &format!("kill -INT {}", self.0.id())]).status();
        _ = self.0.wait();
    }
}

fn free_address() -> String {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()
}

pub fn eventually(what: &str, mut is_done: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !is_done() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        sleep(Duration::from_millis(20));
    }
}

/// Long enough for members to report and to exchange digests, which NATS keeps.
pub fn idle() {
    sleep(Duration::from_secs(3));
}

impl Stage {
    pub fn new(way: Way) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let group = Group::new(&directory.path().join("fixture"), Network::Tcp(free_address));
        let mut stage = Self { group, way, server: None, server_address: free_address(), directory };
        if way == Way::Nats {
            stage.start_server();
            stage.snapshot_after_bytes(16 << 20);
        }
        stage
    }

    fn start_server(&mut self) {
        let (address, file) = (&self.server_address, self.directory.path().join("nats.conf"));
        // The payload limit makes nodes split their larger entries.
        let store = format!("store_dir: {:?}, sync_interval: always", self.group.path("nats"));
        fs::write(&file, format!("listen: {address}\nmax_payload: 8192\njetstream {{ {store} }}\n")).unwrap();
        let mut command = Command::new(std::env::var("NATS_SERVER").unwrap_or("nats-server".into()));
        self.server = Some(Server(command.arg("-c").arg(file).stderr(Stdio::null()).spawn().unwrap()));
        eventually("the server", || TcpStream::connect(address).is_ok());
    }

    pub fn stop_server(&mut self) {
        self.server = None;
    }

    /// For the nodes that start from now on.
    pub fn snapshot_after_bytes(&mut self, bytes: u64) {
        let nats = Nats::new(format!("nats://{}", self.server_address)).snapshot_after_bytes(bytes);
        self.group.network =
            Network::SharedLog(Box::new(move |node| RUNTIME.block_on(node.nats(nats.clone()))));
    }

    pub fn is_stream_cut(&self) -> bool {
        let mut stream = TcpStream::connect(&self.server_address).unwrap();
        let request = "SUB _INBOX.x 1\r\nPUB $JS.API.STREAM.INFO.cods_cods _INBOX.x 0\r\n";
        write!(stream, "CONNECT {{\"verbose\":false}}\r\n{request}\r\n").unwrap();
        let mut lines = BufReader::new(stream).lines().map_while(Result::ok);
        !lines.find(|line| line.contains("\"first_seq\"")).unwrap().contains("\"first_seq\":1,")
    }

    /// Ends a node in the fixture's way, and keeps its last status for whoever unpacks that.
    pub fn end(&mut self, name: &str) {
        let node = self.group.running.remove(name).unwrap();
        node.flush().wait().unwrap();
        let (status, file) = (node.status(), self.group.path(name).join("cods.redb"));
        // A kill leaves the file as it is between two writes.
        let mut live = Vec::new();
        eventually("a quiet store", || std::mem::replace(&mut live, fs::read(&file).unwrap()) == live);
        let ending = node.shutdown().wait();
        let ending = if self.way == Way::Killed || self.way != Way::ShutDown && name == "b" {
            fs::write(&file, live).unwrap();
            "killed".into()
        } else {
            format!("shutdown: {ending:?}")
        };
        fs::write(self.group.path(&format!("{name}.status")), format!("{status}\n{ending}\n")).unwrap();
    }

    pub fn pack(mut self, path: &Path) {
        assert!(self.group.running.is_empty());
        self.stop_server();
        let mut archive = tar::Builder::new(GzEncoder::new(Vec::new(), Compression::best()));
        archive.mode(tar::HeaderMode::Deterministic);
        archive.sparse(false);
        archive.append_dir_all(".", self.group.path("")).unwrap();
        fs::write(path, archive.into_inner().unwrap().finish().unwrap()).unwrap();
    }
}
