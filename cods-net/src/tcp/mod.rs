//! A mesh of TCP connections.

mod connection;
mod links;
mod socket;
#[cfg(feature = "tls")]
mod tls;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::{fmt, io};

use cods_core::{Error, Limits, Link, Result};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use self::connection::{Arrival, Outbox, Security, Setup};
#[cfg(feature = "tls")]
pub use self::tls::Credentials;
use crate::network::{Event, Network};

/// Events that wait for the node. The bytes of their frames have a bound of their own.
const EVENTS: usize = 4096;

/// A [`Network`] over TCP.
///
/// It dials its peers and redials them with back-off. Members also learn each other's addresses and
/// connect directly, so one peer is enough.
///
/// ```
/// # #[tokio::main] async fn main() -> cods::Result<()> {
/// let tcp = cods::net::Tcp::listen("127.0.0.1:0").await?.peer("localhost:7001");
/// # Ok(()) }
/// ```
#[must_use]
pub struct Tcp {
    listener: Option<TcpListener>,
    local_addr: SocketAddr,
    advertised: Option<String>,
    peers: Vec<String>,
    discovers: bool,
    security: Security,
    allows_plaintext: bool,
    running: Option<Running>,
}

struct Running {
    setup: Arc<Setup>,
    arrivals: mpsc::Receiver<Arrival>,
    outboxes: BTreeMap<Link, Outbox>,
    /// For each discovered address, what keeps its dialler going.
    discovered: BTreeMap<String, Arc<()>>,
    tasks: JoinSet<()>,
}

impl Tcp {
    /// Binds the `host:port` on which peers reach this node. With port 0 the system picks one.
    ///
    /// # Errors
    ///
    /// If the address cannot be bound.
    pub async fn listen(address: impl ToString) -> Result<Self> {
        let address = address.to_string();
        let failed = |cause| Error::network(format!("cannot listen on {address}: {cause}"));
        let listener = TcpListener::bind(&address).await.map_err(failed)?;
        Ok(Self {
            local_addr: listener.local_addr().map_err(failed)?,
            listener: Some(listener),
            advertised: None,
            peers: Vec::new(),
            discovers: true,
            security: Security::default(),
            allows_plaintext: false,
            running: None,
        })
    }

    /// The address that it has bound.
    pub fn local_addr(&self) -> SocketAddr {
        self.local_addr
    }

    /// Adds a peer to dial, as `host:port`. The name is looked up at each attempt.
    pub fn peer(mut self, address: impl ToString) -> Self {
        self.peers.push(address.to_string());
        self
    }

    /// The `host:port` that other members should dial. Default: the bound address, or none if that
    /// is a wildcard.
    pub fn advertise(mut self, address: impl ToString) -> Self {
        self.advertised = Some(address.to_string());
        self
    }

    /// Dials only the given peers, and tells no address to the group. Updates are relayed to
    /// members that it has no connection with.
    pub fn without_discovery(mut self) -> Self {
        self.discovers = false;
        self
    }

    /// Requires mutual TLS on every connection.
    #[cfg(feature = "tls")]
    pub fn tls(mut self, credentials: Credentials) -> Self {
        self.security = Security { credentials: Some(credentials) };
        self
    }

    /// Allows listening beyond loopback without TLS. Anyone who can reach the port can then read
    /// and change the group's data.
    pub fn allow_plaintext(mut self) -> Self {
        self.allows_plaintext = true;
        self
    }
}

impl Network for Tcp {
    fn start(&mut self, limits: &Limits) -> io::Result<()> {
        if !(self.local_addr.ip().to_canonical().is_loopback()
            || self.security.is_on()
            || self.allows_plaintext)
        {
            return Err(io::Error::other(format!(
                "listening on {} without TLS lets anyone read and change the data: call `tls` (cargo feature `tls`), or `allow_plaintext` on a trusted network",
                self.local_addr
            )));
        }
        if let Some(peer) =
            self.peers.iter().chain(&self.advertised).find(|peer| connection::host(peer).is_none())
        {
            return Err(io::Error::other(format!("`{peer}` is not an address: write it as `host:port`")));
        }
        let (sender, arrivals) = mpsc::channel(EVENTS);
        let (setup, mut tasks) =
            (Arc::new(Setup::new(limits, self.security.clone(), sender)), JoinSet::new());
        if let Some(listener) = self.listener.take() {
            tasks.spawn(links::accept(setup.clone(), listener));
        }
        for peer in &self.peers {
            tasks.spawn(links::dial(setup.clone(), peer.clone(), || true));
        }
        self.running =
            Some(Running { setup, arrivals, outboxes: BTreeMap::new(), discovered: BTreeMap::new(), tasks });
        Ok(())
    }

    fn send(&mut self, link: Link, frame: Vec<u8>) {
        if let Some(outbox) = self.running.as_ref().and_then(|running| running.outboxes.get(&link)) {
            outbox.offer(frame);
        }
    }

    async fn receive(&mut self) -> Option<Event> {
        let running = self.running.as_mut()?;
        loop {
            match running.arrivals.recv().await? {
                Arrival::Up(link, outbox) => {
                    running.outboxes.insert(link, outbox);
                    return Some(Event::Up(link));
                }
                Arrival::Down(link) => {
                    running.outboxes.remove(&link);
                    return Some(Event::Down(link));
                }
                Arrival::Frame(link, frame, _room) if running.outboxes.contains_key(&link) => {
                    return Some(Event::Frame(link, frame));
                }
                Arrival::Frame(..) => {}
                Arrival::Notice(event) => return Some(event),
            }
        }
    }

    fn close(&mut self, link: Link) {
        self.running.iter_mut().for_each(|running| _ = running.outboxes.remove(&link));
    }

    fn address(&self) -> Option<String> {
        let bound = (!self.local_addr.ip().is_unspecified()).then(|| self.local_addr.to_string());
        self.advertised.clone().or(bound).filter(|_| self.discovers)
    }

    fn discover(&mut self, addresses: &[String]) {
        let own = self.address();
        let Some(running) = self.running.as_mut().filter(|_| self.discovers) else { return };
        while running.tasks.try_join_next().is_some() {}
        running.discovered.retain(|known, _| addresses.contains(known));
        for address in
            addresses.iter().filter(|address| !self.peers.contains(address) && Some(*address) != own.as_ref())
        {
            running.discovered.entry(address.clone()).or_insert_with(|| {
                let interest = Arc::new(());
                let watched = Arc::downgrade(&interest);
                running.tasks.spawn(links::dial(running.setup.clone(), address.clone(), move || {
                    watched.strong_count() > 0
                }));
                interest
            });
        }
    }

    async fn stop(&mut self) {
        if let Some(mut running) = self.running.take() {
            running.tasks.shutdown().await;
        }
    }
}

impl fmt::Debug for Tcp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tcp")
            .field("local_addr", &self.local_addr)
            .field("peers", &self.peers)
            .field("tls", &self.security.is_on())
            .finish_non_exhaustive()
    }
}
