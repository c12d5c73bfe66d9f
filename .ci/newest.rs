//! Starts a server with TLS on loopback, and replicates through it.

#![forbid(unsafe_code)]
#![deny(warnings)]

use std::process::{Child, Command, Stdio};

use cods::{net::Nats, prelude::*};

#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Sum(u32);

#[cods::object]
impl Sum {
    #[update]
    fn add(&mut self, amount: u32) -> u32 {
        self.0 += amount;
        self.0
    }
}

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.0.kill();
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    // The premise: rustls cannot choose a provider by itself.
    let hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(|_| {}));
    #[allow(deprecated)]
    let chosen = std::panic::catch_unwind(rustls::ClientConfig::builder);
    assert!(chosen.is_err());
    std::panic::set_hook(hook);

    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()])?;
    std::fs::write("certificate.pem", made.cert.pem())?;
    std::fs::write("key.pem", made.signing_key.serialize_pem())?;
    let address = std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?;
    let mut command = Command::new(std::env::var("NATS_SERVER")?);
    command.args(["--jetstream", "--store_dir=store", "--tls", "--tlscert=certificate.pem", "--tlskey=key.pem"]);
    command.args(["--addr=127.0.0.1", &format!("--port={}", address.port())]);
    let mut server = Server(command.stderr(Stdio::null()).spawn()?);
    while std::net::TcpStream::connect(address).is_err() {
        assert!(server.0.try_wait()?.is_none(), "the server has ended");
        std::thread::sleep(std::time::Duration::from_millis(20));
    }

    let nats = Nats::new(format!("tls://{address}")).tls_authorities("certificate.pem");
    let node = NodeBuilder::new("a").nats(nats).await?;
    assert_eq!(node.space::<Linearizable>().connect::<Sum>("sum").add(2).await?, 2);
    println!("connected over TLS");
    Ok(())
}
