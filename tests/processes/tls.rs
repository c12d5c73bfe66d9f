//! Mutual TLS.

use std::net::SocketAddr;
use std::time::Duration;

use cods::net::{Credentials, Tcp};
use cods::prelude::*;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tokio::net::TcpStream;

use crate::tcp::intrude;
use crate::{counter, loopback, reaches};

async fn found(credentials: Credentials) -> (Node, SocketAddr) {
    let tcp = loopback().await.tls(credentials);
    let address = tcp.local_addr();
    (NodeBuilder::new("a").found(tcp).await.unwrap(), address)
}

async fn join(tcp: Tcp, peer: SocketAddr) -> cods::Result<Node> {
    NodeBuilder::new("b").join_deadline(Duration::from_secs(2)).join(tcp.peer(peer)).await
}

#[tokio::test]
async fn only_holders_of_the_groups_credentials_get_in() {
    let directory = tempfile::tempdir().unwrap();
    let (ours, theirs) = (directory.path().join("ours.pem"), directory.path().join("theirs.pem"));
    let (a, address) = found(Credentials::generate(&ours).unwrap()).await;
    counter(&a).add(7).now().unwrap();

    let (plain, closed) = (loopback().await, loopback().await.local_addr());
    let (plain_address, _plain) = (plain.local_addr(), NodeBuilder::new("a").found(plain).await.unwrap());
    let holder = || async { loopback().await.tls(Credentials::load(&ours).unwrap()) };
    let refusals = tokio::join!(
        join(loopback().await, address),
        join(loopback().await.tls(Credentials::generate(theirs).unwrap()), address),
        join(holder().await, plain_address),
        join(holder().await, closed),
    );
    for (refusal, peer, cause) in [
        (refusals.0, address, "the other end uses TLS"),
        (refusals.1, address, "its certificate does not fit"),
        (refusals.2, plain_address, "this end uses TLS, and the other does not"),
        (refusals.3, closed, "Connection refused"),
    ] {
        let error = refusal.unwrap_err();
        assert_eq!(matches!(error, cods::Error::Refused { .. }), peer != closed, "{error}");
        assert!(error.to_string().contains(&format!("cannot connect to {peer}: {cause}")), "{error}");
    }
    assert!(intrude(address, b"CODS\x02", false).await.len() <= 7, "a stranger gets an alert at most");

    // More idle strangers than there are places for handshakes.
    let mut strangers = Vec::new();
    for _ in 0..100 {
        strangers.push(TcpStream::connect(address).await.unwrap());
    }
    reaches(&join(loopback().await.tls(Credentials::load(&ours).unwrap()), address).await.unwrap(), 7).await;
    assert!(Credentials::generate(&ours).unwrap_err().to_string().contains("exists"));
}

#[tokio::test]
async fn a_member_that_restarts_with_other_credentials_says_so() {
    let directory = tempfile::tempdir().unwrap();
    let [ours, theirs] =
        ["ours", "theirs"].map(|name| Credentials::generate(directory.path().join(name)).unwrap());
    let (a, address) = found(ours.clone()).await;
    let start = async |credentials| {
        let builder = NodeBuilder::new("b").store(cods::Disk::open(directory.path().join("b")).unwrap());
        builder.join(loopback().await.tls(credentials).peer(address)).await.unwrap()
    };
    start(ours.clone()).await.shutdown().await.unwrap();
    counter(&a).add(7).now().unwrap();

    let b = start(theirs).await;
    let error = b.caught_up(Members::All).await.unwrap_err().to_string();
    assert!(
        error.contains("does not hear from `a` (the primary)") && error.contains("its certificate"),
        "{error}"
    );
    assert!(
        b.status()
            .to_string()
            .contains(&format!("problem: cannot connect to `a` at {address}: its certificate"))
    );
    b.shutdown().await.unwrap();

    let b = start(ours).await;
    b.caught_up(Members::All).await.unwrap();
    assert_eq!((counter(&b).read().now(), b.status().problems), (Ok(7), Vec::new()));
}

#[tokio::test]
async fn an_authority_of_ones_own_works_and_checks_both_ends() {
    let authority = || {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap()
    };
    let (trusted, rogue) = (authority(), authority());
    let member = |issuer: &CertifiedIssuer<'_, KeyPair>| {
        let key = KeyPair::generate().unwrap();
        let certificate =
            CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, issuer).unwrap();
        Credentials::from_pem(
            trusted.pem().as_bytes(),
            certificate.pem().as_bytes(),
            key.serialize_pem().as_bytes(),
        )
        .unwrap()
    };
    let (a, address) = found(member(&trusted)).await;
    counter(&a).add(7).now().unwrap();
    // It trusts the founder, but the founder does not trust it.
    assert!(join(loopback().await.tls(member(&rogue)), address).await.is_err());
    assert!(
        join(loopback().await.tls(member(&trusted).peer_name("elsewhere.invalid").unwrap()), address)
            .await
            .is_err()
    );
    reaches(&join(loopback().await.tls(member(&trusted)), address).await.unwrap(), 7).await;
}

#[tokio::test]
async fn secrets_stay_out_of_debug_and_errors() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("group.pem");
    let credentials = Credentials::generate(&path).unwrap();
    assert_eq!(format!("{credentials:?}"), "Credentials { .. }");
    assert!(format!("{:?}", loopback().await.tls(credentials)).ends_with("tls: true, .. }"));
    #[cfg(unix)]
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap()) & 0o077, 0);

    let pem = std::fs::read_to_string(&path).unwrap();
    std::fs::write(&path, format!("\u{feff}{}", pem.replace('\n', "\r\n"))).unwrap();
    Credentials::load(&path).unwrap();
    std::fs::write(&path, &pem[..pem.len() - 40]).unwrap();
    let error = Credentials::load(&path).unwrap_err().to_string();
    assert!(error.contains("group.pem") && pem.lines().all(|line| !error.contains(line)), "{error}");
}
