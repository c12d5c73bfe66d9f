//! One connection: a handshake, and then frames, each after its length.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use cods_core::driver::advice_on_format;
use cods_core::{Limits, Link};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::timeout;

use super::socket::Socket;
use crate::network::Event;

/// What each end says first.
const PREAMBLE: &[u8; 5] = b"CODS\x02";
pub(super) const HANDSHAKE_TIME: Duration = Duration::from_secs(3);
/// Frames that wait to be written to one connection, and those that wait for the node from all.
/// A single larger frame counts as this.
const QUEUE_BYTES: u32 = 64 << 20;
/// What a frame counts at least, so that tiny ones are bounded too.
const MIN_FRAME_COST: u32 = 128;
const BUFFER_BYTES: usize = 64 << 10;
/// The node hears of a frame that has been coming for so long.
const SLOW_FRAME: Duration = Duration::from_millis(50);

#[derive(Clone, Default)]
pub(super) struct Security {
    #[cfg(feature = "tls")]
    pub credentials: Option<super::tls::Credentials>,
}

impl Security {
    pub fn is_on(&self) -> bool {
        #[cfg(feature = "tls")]
        return self.credentials.is_some();
        #[cfg(not(feature = "tls"))]
        false
    }

    fn explain(cause: io::Error) -> io::Error {
        #[cfg(feature = "tls")]
        if let Some(meaning) = super::tls::meaning(&cause) {
            return invalid(format!("{meaning} ({cause})"));
        }
        cause
    }

    #[cfg_attr(not(feature = "tls"), allow(unused_variables))]
    async fn wrap(&self, socket: TcpStream, dialled: Option<&str>) -> io::Result<Box<dyn Socket>> {
        #[cfg(feature = "tls")]
        if let Some(credentials) = &self.credentials {
            return credentials.secure(socket, dialled.and_then(host)).await;
        }
        Ok(Box::new(socket))
    }
}

/// The host of `host:port`.
pub(super) fn host(address: &str) -> Option<&str> {
    let (host, port) = address.rsplit_once(':')?;
    Some(host.trim_matches(['[', ']']))
        .filter(|host| !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok())
}

fn cost(frame_bytes: usize) -> u32 {
    u32::try_from(frame_bytes).unwrap_or(u32::MAX).clamp(MIN_FRAME_COST, QUEUE_BYTES)
}

/// The sending side of a connection. Dropping it closes the connection.
pub(super) struct Outbox {
    frames: mpsc::UnboundedSender<(Vec<u8>, OwnedSemaphorePermit)>,
    room: Arc<Semaphore>,
    _open: oneshot::Sender<()>,
}

impl Outbox {
    /// Drops the frame if the peer is too slow. The node sends again what matters.
    pub fn offer(&self, frame: Vec<u8>) {
        if let Ok(room) = self.room.clone().try_acquire_many_owned(cost(frame.len())) {
            _ = self.frames.send((frame, room));
        }
    }
}

pub(super) enum Arrival {
    Up(Link, Outbox),
    Down(Link),
    Frame(Link, Vec<u8>, OwnedSemaphorePermit),
    /// What has come of dialling an address, or of a slow frame.
    Notice(Event),
}

/// What all connections of a node share.
pub(super) struct Setup {
    max_frame: usize,
    max_connections: usize,
    slots: Semaphore,
    room: Arc<Semaphore>,
    security: Security,
    arrivals: mpsc::Sender<Arrival>,
    links: AtomicU64,
}

fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, message.into())
}

impl Setup {
    pub fn new(limits: &Limits, security: Security, arrivals: mpsc::Sender<Arrival>) -> Self {
        Self {
            max_frame: limits.frame_bytes(),
            max_connections: limits.connections,
            slots: Semaphore::new(limits.connections.min(Semaphore::MAX_PERMITS)),
            room: Arc::new(Semaphore::new(QUEUE_BYTES as usize)),
            security,
            arrivals,
            links: AtomicU64::new(0),
        }
    }

    pub async fn report(&self, dialled: Event) {
        _ = self.arrivals.send(Arrival::Notice(dialled)).await;
    }

    /// `dialled` is the address that this end dialled, if it did. `InvalidData` means that the two
    /// ends do not fit.
    pub async fn handshake(&self, socket: TcpStream, dialled: Option<&str>) -> io::Result<Box<dyn Socket>> {
        // The writer batches by itself, and a lone frame must not wait.
        socket.set_nodelay(true)?;
        let exchange = async {
            let mut stream = self.security.wrap(socket, dialled).await?;
            stream.write_all(PREAMBLE).await?;
            stream.flush().await?;
            let mut theirs = [0; PREAMBLE.len()];
            stream.read_exact(&mut theirs).await?;
            match theirs {
                _ if theirs == *PREAMBLE => Ok(stream),
                [0x15 | 0x16, 0x03, ..] => Err(invalid("the other end uses TLS, and this one does not")),
                [b'C', b'O', b'D', b'S', format] => Err(invalid(advice_on_format(format))),
                _ => Err(invalid("the other end is not a CODS node")),
            }
        };
        timeout(HANDSHAKE_TIME, exchange)
            .await
            .unwrap_or_else(|_| {
                Err(io::Error::new(ErrorKind::TimedOut, format!("no handshake within {HANDSHAKE_TIME:?}")))
            })
            .map_err(Security::explain)
    }

    /// Moves frames until the connection ends.
    pub async fn serve(&self, stream: Box<dyn Socket>, peer: &str) {
        let Ok(_slot) = self.slots.try_acquire() else {
            return tracing::warn!(
                peer,
                "refusing a connection: the limit `connections` is {}",
                self.max_connections
            );
        };
        let link = Link(self.links.fetch_add(1, Relaxed));
        let ((frames, queue), (open, closed)) = (mpsc::unbounded_channel(), oneshot::channel());
        let outbox = Outbox { frames, room: Arc::new(Semaphore::new(QUEUE_BYTES as usize)), _open: open };
        if self.arrivals.send(Arrival::Up(link, outbox)).await.is_err() {
            return;
        }
        tracing::debug!(peer, link = link.0, "connected");
        let (reader, writer) = tokio::io::split(stream);
        let ended = tokio::select! {
            ended = self.read(link, BufReader::with_capacity(BUFFER_BYTES, reader)) => ended,
            ended = write(queue, BufWriter::with_capacity(BUFFER_BYTES, writer)) => ended,
            _ = closed => Ok(()),
        };
        match ended {
            Err(cause) if cause.kind() == ErrorKind::InvalidData => {
                tracing::warn!(peer, link = link.0, "closing a connection: {cause}")
            }
            // The node logs which member it has lost.
            ended => tracing::debug!(peer, link = link.0, ?ended, "disconnected"),
        }
        _ = self.arrivals.send(Arrival::Down(link)).await;
    }

    async fn read(&self, link: Link, mut reader: BufReader<impl AsyncRead + Unpin>) -> io::Result<()> {
        let cut_short = || invalid("the last frame is cut short");
        while !reader.fill_buf().await?.is_empty() {
            let mut length = 0;
            for shift in (0..).step_by(7) {
                let byte = reader.read_u8().await.map_err(|_| cut_short())?;
                length |= u64::from(byte & 0x7f) << shift;
                if length > self.max_frame as u64 || shift > 35 {
                    return Err(invalid(format!(
                        "a frame is longer than {} bytes: give all members the same `operation_bytes`",
                        self.max_frame
                    )));
                }
                if byte < 0x80 {
                    break;
                }
            }
            // Memory is taken as the bytes come, and not on the peer's word.
            let mut frame = Vec::with_capacity((length as usize).min(2 * BUFFER_BYTES));
            let (mut rest, mut since) = ((&mut reader).take(length), None);
            while rest.limit() > 0 {
                if rest.read_buf(&mut frame).await? == 0 {
                    return Err(cut_short());
                }
                if (rest.limit() > 0 || since.is_some())
                    && since.get_or_insert_with(Instant::now).elapsed() >= SLOW_FRAME
                {
                    since = Some(Instant::now());
                    _ = self.arrivals.try_send(Arrival::Notice(Event::Receiving(link)));
                }
            }
            let Ok(room) = self.room.clone().acquire_many_owned(cost(frame.len())).await else { break };
            if self.arrivals.send(Arrival::Frame(link, frame, room)).await.is_err() {
                break;
            }
        }
        Ok(())
    }
}

/// Flushes whenever the queue is empty: a lone frame leaves at once, and a burst leaves together.
async fn write(
    mut queue: mpsc::UnboundedReceiver<(Vec<u8>, OwnedSemaphorePermit)>,
    mut writer: BufWriter<impl AsyncWrite + Unpin>,
) -> io::Result<()> {
    while let Some((frame, _room)) = queue.recv().await {
        let mut length = frame.len();
        while length >= 0x80 {
            writer.write_u8(length as u8 | 0x80).await?;
            length >>= 7;
        }
        writer.write_u8(length as u8).await?;
        writer.write_all(&frame).await?;
        if queue.is_empty() {
            writer.flush().await?;
        }
    }
    Ok(())
}
