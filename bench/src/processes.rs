//! Servers and other processes, on loopback.

use std::net::{TcpListener, TcpStream};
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

/// Starts a server, and returns it with its port, which is passed with `--port`.
pub fn server(
    command: &mut Command,
    how_to_install: &str,
) -> Result<(Process, u16), Box<dyn std::error::Error>> {
    let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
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
