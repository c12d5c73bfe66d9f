//! Where a group lives on NATS, and how to log in there.

use std::fmt;
use std::path::PathBuf;

use async_nats::ConnectOptions;
use cods_core::{Error, Result};
use percent_encoding::percent_decode_str;

use super::tls;

/// Where a group lives on NATS, and how to log in there.
///
/// ```no_run
/// use cods::{NodeBuilder, net::Nats};
///
/// # #[tokio::main] async fn main() -> cods::Result<()> {
/// let nats = Nats::new("nats://localhost:4222,nats://localhost:4223").token("secret").replicas(3);
/// let node = NodeBuilder::new("north").group("stock").nats(nats).await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Nats {
    servers: String,
    login: Login,
    authorities: Option<PathBuf>,
    identity: Option<(PathBuf, PathBuf)>,
    is_handshake_first: bool,
    pub(super) domain: Option<String>,
    pub(super) replicas: Option<usize>,
    pub(crate) snapshot_after_bytes: u64,
}

#[derive(Clone)]
enum Login {
    /// Whatever the first URL holds.
    FromUrl,
    Token(String),
    Password(String, String),
    Nkey(String),
    File(PathBuf),
}

impl Nats {
    /// The servers' URLs, separated by commas. The first may hold `user:password@` or `token@`, with
    /// special characters percent-encoded. `tls://` requires TLS.
    pub fn new(servers: impl Into<String>) -> Self {
        Self {
            servers: servers.into(),
            login: Login::FromUrl,
            authorities: None,
            identity: None,
            is_handshake_first: false,
            domain: None,
            replicas: None,
            snapshot_after_bytes: 16 << 20,
        }
    }

    /// Logs in with a token.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { login: Login::Token(token.into()), ..self }
    }

    /// Logs in with a password.
    pub fn password(self, user: impl Into<String>, password: impl Into<String>) -> Self {
        Self { login: Login::Password(user.into(), password.into()), ..self }
    }

    /// Logs in with an NKey's seed.
    pub fn nkey(self, seed: impl Into<String>) -> Self {
        Self { login: Login::Nkey(seed.into()), ..self }
    }

    /// Logs in with a `.creds` file.
    pub fn credentials_file(self, path: impl Into<PathBuf>) -> Self {
        Self { login: Login::File(path.into()), ..self }
    }

    /// Requires TLS, and trusts the authorities in this PEM file.
    pub fn tls_authorities(self, path: impl Into<PathBuf>) -> Self {
        Self { authorities: Some(path.into()), ..self }
    }

    /// Requires TLS, and shows the servers this certificate. Both are PEM files.
    pub fn tls_identity(self, certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self { identity: Some((certificate.into(), key.into())), ..self }
    }

    /// Requires TLS, and starts it before a server has spoken, as servers with `handshake_first` expect.
    pub fn tls_handshake_first(self) -> Self {
        Self { is_handshake_first: true, ..self }
    }

    /// The JetStream domain that keeps the group, where leaf nodes make several. Give every member the
    /// same. Default: that of the server to which the node is connected.
    pub fn domain(self, domain: impl Into<String>) -> Self {
        Self { domain: Some(domain.into()), ..self }
    }

    /// How many servers keep the group's data. An existing stream with fewer is refused. Default:
    /// a new stream gets 3 in a cluster, and 1 on a lone server.
    pub fn replicas(self, replicas: usize) -> Self {
        Self { replicas: Some(replicas), ..self }
    }

    /// The size of stream at which a snapshot is stored and the stream is cut, unless the snapshot
    /// is larger. Default: 16 MiB.
    pub fn snapshot_after_bytes(self, bytes: u64) -> Self {
        Self { snapshot_after_bytes: bytes, ..self }
    }

    pub(super) fn addresses(&self) -> Result<Vec<async_nats::ServerAddr>> {
        // A URL can hold a secret, so the message counts and does not quote.
        let parse = |(index, url): (usize, &str)| {
            url.trim().parse().map_err(|_| {
                Error::invalid(format!("server {} is not a NATS URL such as nats://host:4222", index + 1))
            })
        };
        self.servers.split(',').enumerate().map(parse).collect()
    }

    /// The servers, without any secrets.
    pub(super) fn hosts(&self) -> String {
        self.addresses()
            .unwrap_or_default()
            .iter()
            .map(|address| format!("{}:{}", address.host(), address.port()))
            .collect::<Vec<_>>()
            .join(", ")
    }

    pub(super) async fn options(&self) -> Result<ConnectOptions> {
        let addresses = self.addresses()?;
        let decode = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
        let in_url =
            addresses.first().map(|first| (first.username().map(decode), first.password().map(decode)));
        let options = match (self.login.clone(), in_url.unwrap_or_default()) {
            (Login::Token(token), _) | (Login::FromUrl, (Some(token), None)) => {
                ConnectOptions::with_token(token)
            }
            (Login::Password(user, password), _) | (Login::FromUrl, (Some(user), Some(password))) => {
                ConnectOptions::with_user_and_password(user, password)
            }
            (Login::Nkey(seed), _) => ConnectOptions::with_nkey(seed),
            (Login::File(path), _) => {
                let read = ConnectOptions::with_credentials_file(&path).await;
                read.map_err(|cause| {
                    Error::invalid(format!("cannot use the credentials in {}: {cause}", path.display()))
                })?
            }
            (Login::FromUrl, _) => ConnectOptions::new(),
        };
        let tls = tls::config(self.authorities.clone(), self.identity.clone())?;
        let requires_tls = self.authorities.is_some()
            || self.identity.is_some()
            || addresses.iter().any(async_nats::ServerAddr::tls_required);
        Ok(match options.tls_client_config(tls) {
            options if self.is_handshake_first => options.tls_first(),
            options if requires_tls => options.require_tls(true),
            options => options.tls_optional(),
        })
    }
}

impl fmt::Debug for Nats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Nats")
            .field("servers", &self.hosts())
            .field("domain", &self.domain)
            .field("replicas", &self.replicas)
            .finish_non_exhaustive()
    }
}
