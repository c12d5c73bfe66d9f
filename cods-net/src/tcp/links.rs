//! Getting connections: accepting and dialling.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpStream, lookup_host};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};

use super::connection::{HANDSHAKE_TIME, Setup};
use super::socket::Socket;
use crate::network::Event;

/// Connections that have not yet shown who they are. A new one pushes the oldest out, so strangers
/// that just sit there cannot keep a member out.
const MAX_HANDSHAKES: usize = 64;
/// A peer that is refused keeps dialling, so a host's refusal is logged again only after a while.
const REPEAT_AFTER: Duration = Duration::from_secs(60);
const MAX_REFUSALS: usize = 64;
/// Addresses of one name that are tried, and the time between two.
const MAX_ADDRESSES: usize = 32;
const NEXT_ADDRESS: Duration = Duration::from_millis(250);
const FIRST_BACKOFF: Duration = Duration::from_millis(20);
const MAX_BACKOFF: Duration = Duration::from_secs(1);
/// A connection that has lasted this long resets the back-off.
const HEALTHY: Duration = Duration::from_secs(2);

pub(super) async fn accept(setup: Arc<Setup>, listener: TcpListener) {
    let (mut handshakes, mut connections) = (JoinSet::new(), JoinSet::new());
    let mut waiting = VecDeque::<AbortHandle>::new();
    let mut refused = VecDeque::<(_, Instant)>::new();
    loop {
        tokio::select! {
            accepted = listener.accept() => match accepted {
                Ok((socket, address)) => {
                    waiting.retain(|handshake| !handshake.is_finished());
                    if waiting.len() >= MAX_HANDSHAKES {
                        tracing::warn!("dropping a connection: {MAX_HANDSHAKES} others have not finished their handshakes");
                        waiting.pop_front().inspect(AbortHandle::abort);
                    }
                    let setup = setup.clone();
                    waiting.push_back(handshakes.spawn(async move { (setup.handshake(socket, None).await, address) }));
                }
                // Usually the process is out of file descriptors, which may pass.
                Err(cause) => {
                    tracing::warn!("cannot accept a connection: {cause}");
                    sleep(MAX_BACKOFF).await;
                }
            },
            Some(finished) = handshakes.join_next() => match finished {
                Ok((Ok(stream), address)) => {
                    let setup = setup.clone();
                    connections.spawn(async move { setup.serve(stream, &address.to_string()).await });
                }
                Ok((Err(cause), address)) => {
                    let refusal = (address.ip(), cause.to_string());
                    refused.retain(|(_, at)| at.elapsed() < REPEAT_AFTER);
                    if refused.iter().all(|(known, _)| *known != refusal) {
                        tracing::warn!(peer = %address, "refusing a connection: {cause}");
                        refused.truncate(MAX_REFUSALS - 1);
                        refused.push_front((refusal, Instant::now()));
                    }
                }
                Err(_) => {}
            },
            Some(_) = connections.join_next() => {}
        }
    }
}

/// Tries a name's addresses in turn, and waits only a moment for each before it tries the next as well.
async fn connect_any(
    setup: &Arc<Setup>,
    name: &str,
    mut addresses: VecDeque<SocketAddr>,
) -> io::Result<Box<dyn Socket>> {
    let (mut attempts, mut failure) = (JoinSet::new(), None::<io::Error>);
    loop {
        if let Some(address) = addresses.pop_front() {
            let (setup, name) = (setup.clone(), name.to_owned());
            attempts.spawn(async move {
                let socket = timeout(HANDSHAKE_TIME, TcpStream::connect(address)).await??;
                setup.handshake(socket, Some(&name)).await
            });
        }
        let patience = if addresses.is_empty() { 3 * HANDSHAKE_TIME } else { NEXT_ADDRESS };
        match timeout(patience, attempts.join_next()).await {
            Ok(Some(Ok(Ok(stream)))) => return Ok(stream),
            // Somebody who answers and refuses says more than somebody who does not answer.
            Ok(Some(Ok(Err(cause)))) if failure.is_none() || cause.kind() == ErrorKind::InvalidData => {
                failure = Some(cause)
            }
            Ok(None) => return Err(failure.unwrap_or_else(|| io::Error::other("the name has no address"))),
            Ok(Some(_)) | Err(_) => {}
        }
    }
}

pub(super) async fn dial(setup: Arc<Setup>, address: String, is_wanted: impl Fn() -> bool) {
    let mut backoff = FIRST_BACKOFF;
    let mut jitter = fastrand::Rng::with_seed(crate::system::random().unwrap_or_default());
    let reachable = Event::Reachable { address: address.clone() };
    let mut reported = reachable.clone();
    while is_wanted() {
        let connected = match timeout(HANDSHAKE_TIME, lookup_host(&address)).await {
            Ok(Ok(found)) => connect_any(&setup, &address, found.take(MAX_ADDRESSES).collect()).await,
            Ok(Err(cause)) => Err(cause),
            Err(elapsed) => Err(elapsed.into()),
        };
        // The node logs it, once and not at every attempt.
        let dialled = match connected.as_ref().map_err(|cause| (cause.kind(), cause.to_string())) {
            Ok(_) => reachable.clone(),
            Err((ErrorKind::InvalidData, reason)) => Event::Refused { address: address.clone(), reason },
            Err((_, reason)) => Event::Unreachable { address: address.clone(), reason },
        };
        if dialled != reported {
            setup.report(dialled.clone()).await;
            reported = dialled;
        }
        if let Ok(stream) = connected {
            let since = Instant::now();
            setup.serve(stream, &address).await;
            backoff = if since.elapsed() >= HEALTHY { FIRST_BACKOFF } else { backoff };
        }
        sleep(backoff.mul_f64(0.5 + jitter.f64() / 2.0)).await;
        backoff = MAX_BACKOFF.min(backoff * 2);
    }
    setup.report(reachable).await;
}

#[cfg(test)]
mod tests {
    use cods_core::Limits;

    use super::*;

    #[tokio::test]
    async fn a_silent_address_keeps_no_other_from_its_chance() {
        let (arrivals, _kept) = tokio::sync::mpsc::channel(8);
        let setup = Arc::new(Setup::new(&Limits::default(), Default::default(), arrivals));
        let bind = async || TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (silent, closed, open) = (bind().await, bind().await, bind().await);
        let addresses = [&silent, &silent, &closed, &open].map(|listener| listener.local_addr().unwrap());
        drop(closed);
        tokio::spawn(accept(setup.clone(), open));
        connect_any(&setup, "peer:1", addresses.into()).await.unwrap();
        let failure = connect_any(&setup, "peer:1", [addresses[2]].into()).await.err();
        assert_eq!(failure.map(|cause| cause.kind()), Some(ErrorKind::ConnectionRefused));
    }
}
