//! PeerNet nodes that each call one server's `echo` handle.

use std::io;
use std::net::{IpAddr, SocketAddr};

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use sha2::{Digest, Sha256};
use tokio::net::TcpSocket;
use waypost_peernet::{Dial, Error, Identity, PeerNet, PublicKey, Session, Stream, Term, Value};
use waypost_runtime::Runtime;
use waypost_tcp::Tcp;

use super::{Client, Step, local_runtime};
use crate::engine::Seat;
use crate::{Letter, Workload};

/// The public keys of a [`PeerNet`](crate::Scenario::PeerNet) workload's clients, in hex, for the server to trust.
///
/// They follow from the workload's secret, and there are none without one.
pub fn peernet_keys(workload: &Workload) -> Vec<String> {
    let keys = (0..workload.clients()).map_while(|index| identity(workload, index));
    keys.map(|identity| identity.public_key().to_string()).collect()
}

pub(super) struct Callers(Runtime);

/// Dials from this address, if there is one.
struct Source(Option<IpAddr>);

impl Callers {
    pub(super) fn new() -> Result<Self, String> {
        local_runtime().map(Self)
    }
}

impl Client for Callers {
    fn session<'a>(&'a self, seat: &'a Seat) -> Step<'a> {
        Box::pin(async move {
            let (server, address) = parse(seat.url()).ok_or("the URL is not peernet://KEY@HOST:PORT")?;
            let identity = identity(seat.workload(), seat.place().index).ok_or(
                "the clients' keys follow from a secret: give one, and have the server trust what --print-keys prints",
            )?;
            let node = PeerNet::builder(identity, Source(seat.source()))
                .start(&self.0)
                .map_err(|error| error.to_string())?;
            let outcome = async {
                node.trust_until_restart(server)?;
                call(seat, node.connect(server, address).await?).await
            };
            let outcome = outcome.await;
            node.shutdown().await;
            outcome.map_err(|error| error.to_string())
        })
    }
}

async fn call(seat: &Seat, session: Session) -> Result<(), Error> {
    seat.joined();
    let (session, mut calls) = (&session.with_timeout(seat.timeout()), FuturesUnordered::new());
    let mut closed = std::pin::pin!(session.closed());
    loop {
        tokio::select! {
            biased;
            Some((letter, answer)) = calls.next() => check(seat, &letter, answer)?,
            letter = seat.next() => {
                let Some(letter) = letter else { return Ok(()) };
                let text = letter.text("", "");
                let argument = Term::binary(&text);
                seat.expect(&letter, text);
                calls.push(async move { (letter, session.call("echo", argument).await) });
            }
            reason = &mut closed => return Err(reason.into()),
        }
    }
}

fn check(seat: &Seat, letter: &Letter, answer: Result<Term, Error>) -> Result<(), Error> {
    match answer.map(|term| term.value()) {
        Ok(Value::Binary(bytes)) => seat.received_as(letter.number, &bytes),
        Ok(_) => seat.received_as(letter.number, &[]),
        // The ledger counts it as lost.
        Err(Error::Timeout) => {}
        Err(error @ Error::Closed(_)) => return Err(error),
        Err(error) => seat.failed(letter, &error.to_string()),
    }
    Ok(())
}

impl Dial for Source {
    fn dial<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Stream>>> {
        let Some(source) = self.0 else { return Tcp.dial(address) };
        Box::pin(async move {
            let server =
                tokio::net::lookup_host(address).await?.find(|server| server.is_ipv4() == source.is_ipv4());
            let socket = if source.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
            socket.set_nodelay(true)?;
            socket.bind(SocketAddr::new(source, 0))?;
            Ok(Box::new(socket.connect(server.ok_or(io::ErrorKind::AddrNotAvailable)?).await?) as _)
        })
    }
}

fn parse(url: &str) -> Option<(PublicKey, &str)> {
    let (key, address) = url.strip_prefix("peernet://")?.split_once('@')?;
    Some((key.parse().ok()?, address.trim_end_matches('/')))
}

fn identity(workload: &Workload, index: usize) -> Option<Identity> {
    let seed = Sha256::digest(workload.secret.as_ref()?.expose());
    let key = Sha256::new().chain_update(seed).chain_update((index as u64).to_be_bytes()).finalize();
    Some(Identity::from_private_key(&key.into()))
}
