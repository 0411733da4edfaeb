//! Pairs of Bolt peers that meet at a rendezvous. The first sends files to the second over WebRTC.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use waypost_localbolt::PeerCode;
use waypost_localbolt::peer::{Dialect, Identity, OutgoingFile, Peer, PeerOptions};
use waypost_runtime::Runtime;
use waypost_webrtc::{WebRtc, WebRtcOptions};

use super::localbolt::{code, network};
use super::{Client, Step, local_runtime};
use crate::engine::Seat;

pub(super) struct Pairs {
    runtime: Runtime,
}

impl Pairs {
    pub(super) fn new() -> Result<Self, String> {
        Ok(Self { runtime: local_runtime()? })
    }

    async fn take_part(&self, seat: &Seat) -> anyhow::Result<()> {
        let (place, (header, network)) = (seat.place(), network(seat.place()));
        let dialer = Arc::new(seat.dialer().with_header(header, &network));
        let mut options = PeerOptions::default();
        (options.device_name, options.dialect) = ("Load test".into(), Some(Dialect::Web));
        // Both ends are in this process.
        let peer = Peer::builder(seat.url(), dialer, Arc::new(WebRtc::new(WebRtcOptions::loopback())));
        let identity = Identity::with_code(code(place, place.peer).parse()?);
        let peer = peer.identity(identity).options(options).start(&self.runtime).await?;

        let partner = code(place, 1 - place.peer).parse()?;
        let directory = tempfile::Builder::new().prefix("waypost-loadtest-").tempdir()?;
        match place.peer {
            0 => send(seat, &peer, partner, directory.path()).await,
            _ => receive(seat, &peer, partner, directory.path()).await,
        }
    }
}

impl Client for Pairs {
    fn session<'a>(&'a self, seat: &'a Seat) -> Step<'a> {
        Box::pin(async move { self.take_part(seat).await.map_err(|error| error.to_string()) })
    }
}

async fn send(seat: &Seat, peer: &Peer, partner: PeerCode, directory: &Path) -> anyhow::Result<()> {
    while peer.devices().iter().all(|device| device.code != partner) {
        tokio::time::sleep(POLL).await;
    }
    let session = peer.connect(partner).await?;
    seat.joined();
    loop {
        let letter = tokio::select! {
            biased;
            letter = seat.next() => letter,
            error = session.ended() => return Err(error.into()),
        };
        let Some(letter) = letter else { break };
        let (path, content) = (directory.join(format!("{}.txt", letter.number)), letter.text("", ""));
        tokio::fs::write(&path, &content).await?;
        seat.expect(&letter, content);
        session.send(OutgoingFile::new(&path)?).await?.finished().await?;
        tokio::fs::remove_file(path).await?;
    }
    session.close().await;
    Ok(())
}

async fn receive(seat: &Seat, peer: &Peer, partner: PeerCode, directory: &Path) -> anyhow::Result<()> {
    let session = loop {
        let request = peer.next_request().await?;
        if request.device().code == partner {
            break request.accept().await?;
        }
    };
    seat.joined();
    loop {
        let file = tokio::select! {
            biased;
            // It is never given a letter, only the word to leave.
            _ = seat.next() => break,
            file = session.next_file() => file?,
        };
        let Some(file) = file else { bail!("the sender ended the session") };
        let path = file.save_into(directory).finished().await?;
        seat.received(&tokio::fs::read(&path).await?);
        tokio::fs::remove_file(path).await?;
    }
    session.close().await;
    Ok(())
}

const POLL: Duration = Duration::from_millis(5);
