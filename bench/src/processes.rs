//! Servers and other processes, on loopback.

use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

/// Dropping it kills it.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

pub fn free_port() -> std::io::Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

/// Starts a NATS server with its data in this directory, and with more settings of JetStream and of its own.
pub fn nats_server(
    directory: &Path,
    jetstream: &str,
    more: &str,
) -> Result<(Process, u16), Box<dyn std::error::Error>> {
    let config = directory.join("server.conf");
    std::fs::create_dir_all(directory)?;
    std::fs::write(&config, format!("jetstream {{ store_dir: {directory:?}\n{jetstream} }}\n{more}\n"))?;
    let mut command = Command::new(std::env::var("NATS_SERVER").unwrap_or("nats-server".into()));
    server(command.args(["--addr", "127.0.0.1", "--config"]).arg(config), "apt install nats-server")
}

/// Starts a server, and returns it with its port, which is passed with `--port`.
pub fn server(
    command: &mut Command,
    how_to_install: &str,
) -> Result<(Process, u16), Box<dyn std::error::Error>> {
    let port = free_port()?;
    let spawned =
        command.args(["--port", &port.to_string()]).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    let process = Process(spawned.map_err(|cause| {
        format!(
            "{} is missing ({cause}): install it with `{how_to_install}`",
            command.get_program().display()
        )
    })?);
    for _ in 0..500 {
        if TcpStream::connect(("127.0.0.1", port)).is_ok() {
            return Ok((process, port));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Err(format!("{} did not start", command.get_program().display()).into())
}
