//! Starting, killing and asking servers.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::time::Duration;

use cods::net::Nats;
use serde_json::{Value, json};

use crate::kv::{Process, eventually, free_address};

pub struct Servers {
    pub running: Vec<Option<Process>>,
    pub addresses: Vec<String>,
    pub directory: tempfile::TempDir,
}

impl Servers {
    /// One server with JetStream, and with more configuration.
    pub fn lone(more: &str) -> Self {
        Self::new(1, true, more)
    }

    pub fn new(count: usize, has_jetstream: bool, more: &str) -> Self {
        let [addresses, routes] = [(); 2].map(|()| (0..count).map(|_| free_address()).collect::<Vec<_>>());
        let mut servers = Self {
            running: (0..count).map(|_| None).collect(),
            addresses,
            directory: tempfile::tempdir().unwrap(),
        };
        for index in 0..count {
            let mut config = format!("server_name: s{index}\nlisten: {}\n{more}\n", servers.addresses[index]);
            if has_jetstream {
                config += &format!(
                    "jetstream {{ store_dir: {:?}, sync_interval: always }}\n",
                    servers.directory.path().join(index.to_string())
                );
            }
            if count > 1 {
                let others: Vec<_> = routes.iter().map(|route| format!("nats://{route}")).collect();
                config +=
                    &format!("cluster {{ name: test, listen: {}, routes: {others:?} }}\n", routes[index]);
            }
            std::fs::write(servers.directory.path().join(format!("{index}.conf")), config).unwrap();
            servers.start(index);
        }
        servers
    }

    /// One server with an account, in which clients are by default, that has these limits on JetStream.
    pub fn limited(limits: &str) -> Self {
        Self::lone(&format!(
            "accounts {{ A {{ jetstream {{ {limits} }}, users: [{{ user: u, password: p }}] }} }}\nno_auth_user: u"
        ))
    }

    /// Changes the first server's configuration, and has it read that if it runs.
    pub fn reconfigure(&self, old: &str, new: &str) {
        let path = self.directory.path().join("0.conf");
        let config = std::fs::read_to_string(&path).unwrap();
        assert!(config.contains(old), "{config}");
        std::fs::write(path, config.replace(old, new)).unwrap();
        self.running[0].as_ref().inspect(|server| server.signal("HUP"));
    }

    pub fn start(&mut self, index: usize) {
        let mut command = Command::new(std::env::var("NATS_SERVER").unwrap_or("nats-server".into()));
        let spawned = command
            .arg("-c")
            .arg(self.directory.path().join(format!("{index}.conf")))
            .stderr(Stdio::null())
            .spawn();
        self.running[index] =
            Some(Process(spawned.expect("these tests need `nats-server`: see docs/nats.md")));
        eventually("a server to listen", || TcpStream::connect(&self.addresses[index]).is_ok());
    }

    pub fn urls(&self) -> String {
        self.addresses.iter().map(|address| format!("nats://{address}")).collect::<Vec<_>>().join(",")
    }

    pub fn nats(&self) -> Nats {
        Nats::new(self.urls())
    }

    /// One request to the JetStream API, as an operator's tool would make it. `Null` if it fails.
    pub fn ask(&self, api: &str, request: &str) -> Value {
        let ask = || {
            let mut stream =
                TcpStream::connect(&self.addresses[self.running.iter().position(Option::is_some)?]).ok()?;
            stream.set_read_timeout(Some(Duration::from_secs(2))).ok()?;
            let inbox = format!(
                "_INBOX.{}",
                fastrand::Rng::with_seed(stream.local_addr().ok()?.port().into()).u64(..)
            );
            write!(stream, "CONNECT {{\"verbose\":false}}\r\nSUB {inbox} 1\r\nPUB $JS.API.{api} {inbox} {}\r\n{request}\r\n", request.len()).ok()?;
            let mut lines = BufReader::new(stream).lines().map_while(Result::ok);
            serde_json::from_str(&lines.find(|line| line.starts_with('{'))?).ok()
        };
        ask().unwrap_or_default()
    }

    /// The information on the stream of the group `cods`.
    pub fn stream(&self) -> Value {
        self.ask("STREAM.INFO.cods_cods", "")
    }

    /// The same for its object store, with the number of messages in each subject.
    pub fn bucket(&self) -> Value {
        self.ask("STREAM.INFO.OBJ_cods_cods", r#"{"subjects_filter": ">"}"#)
    }

    /// Creates the group's stream by hand, with one setting of its own.
    pub fn create_stream(&self, setting: &str, value: Value) {
        let mut config = json!({"name": "cods_cods", "subjects": ["cods.cods.log"], "discard": "new", "metadata": {"cods.id": "x"}});
        config[setting] = value;
        let created = self.ask("STREAM.CREATE.cods_cods", &config.to_string());
        assert!(created["config"].is_object(), "{created}");
    }

    pub fn edit(&self, stream: &str, setting: &str, value: Value) {
        let mut config = self.ask(&format!("STREAM.INFO.{stream}"), "")["config"].take();
        config[setting] = value;
        let updated = self.ask(&format!("STREAM.UPDATE.{stream}"), &config.to_string());
        assert!(updated["config"].is_object(), "{updated}");
    }
}
