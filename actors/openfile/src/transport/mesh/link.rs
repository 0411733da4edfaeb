//! The channel to one peer of a mesh, from its offer to its end.
//!
//! The caller says `hello` and the callee answers `welcome`, as with a relay. Without a session
//! secret a peer that skips both is a member all the same.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::sleep;
use waypost_runtime::{ChannelSpec, DataChannel, Message, json};

use super::framing::{self, Reassembly};
use super::roster::Note;
use super::{Mesh, Open};
use crate::transport::error::excerpt;
use crate::transport::machine::Machine;
use crate::transport::wire::{self, Draft, Line};
use crate::transport::{Error, Op, PeerInfo, State};

pub(super) enum Role {
    /// We offer, after this delay.
    Caller(Duration),
    /// We answer this offer.
    Callee(String),
}

pub(super) enum Signal {
    Answer(String),
    Candidate(String),
}

/// Returns why the link ended, or `None` if the roster stopped it by dropping its `signals`.
pub(super) async fn run(
    mesh: &Mesh<'_>,
    peer: PeerInfo,
    role: Role,
    mut signals: mpsc::Receiver<Signal>,
) -> Option<Error> {
    let mut early = Vec::new();
    let collecting = async {
        while let Some(signal) = signals.recv().await {
            if early.len() < MAX_EARLY_SIGNALS {
                early.push(signal);
            }
        }
    };
    let mut link = Link { mesh, peer, is_caller: matches!(role, Role::Caller(_)), admitted: None };
    let channel = tokio::select! {
        biased;
        () = collecting => return None,
        made = link.negotiate(role) => match made {
            Ok(channel) => channel,
            Err(error) => return Some(no_channel(&error.to_string())),
        },
    };
    let pass_on = |signal| match signal {
        Signal::Answer(sdp) => channel.handle_answer(&sdp),
        Signal::Candidate(line) => channel.handle_candidate(&line),
    };
    // A caller's early signals answer an offer of the link before it.
    early.into_iter().filter(|_| !link.is_caller).for_each(pass_on);
    let relaying = async {
        while let Some(signal) = signals.recv().await {
            pass_on(signal);
        }
    };
    tokio::select! {
        biased;
        () = relaying => None,
        Err(error) = link.converse(&channel) => Some(error),
    }
}

struct Link<'a> {
    mesh: &'a Mesh<'a>,
    peer: PeerInfo,
    is_caller: bool,
    /// The channel, once the peer is a member.
    admitted: Option<Arc<dyn DataChannel>>,
}

impl Link<'_> {
    async fn negotiate(&self, role: Role) -> io::Result<Arc<dyn DataChannel>> {
        let (kind, (sdp, channel)) = match role {
            Role::Caller(delay) => {
                sleep(delay).await;
                ("offer", self.mesh.negotiate.offer(CHANNEL).await?)
            }
            Role::Callee(offer) => ("answer", self.mesh.negotiate.answer(CHANNEL, &offer).await?),
        };
        let draft = Draft::new(kind).text("fromPeer", &self.mesh.shared.options.public_key);
        let _ = self
            .mesh
            .signals
            .try_send(draft.text("toPeer", &self.peer.public_key).text("sdp", &sdp).finish());
        Ok(channel)
    }

    async fn converse(&mut self, channel: &Arc<dyn DataChannel>) -> Result<Infallible, Error> {
        let (shared, options) = (self.mesh.shared, &self.mesh.shared.options);
        let max_message_bytes = channel.opened().await.map_err(|close| no_channel(close.reason()))?;
        let (open, has_secret) =
            (Open { channel: channel.clone(), max_message_bytes }, options.session_secret.is_some());
        if self.is_caller {
            say(&open, shared.read(|machine| Draft::full_hello(options, machine.session.meta.as_deref())));
        } else if !has_secret {
            self.admit(&open).await;
        }
        // A caller waits a little even without a secret, as the callee may want one.
        let patience = if has_secret { options.reply_timeout } else { WELCOME_PATIENCE };
        let (mut reassembly, mut deadline) = (Reassembly::default(), std::pin::pin!(sleep(patience)));
        loop {
            shared.until(Machine::wants_input).await;
            let message = tokio::select! {
                message = channel.recv() => message.map_err(|close| no_channel(close.reason()))?,
                () = &mut deadline, if self.admitted.is_none() => {
                    if has_secret {
                        return Err(no_channel("it did not finish the handshake"));
                    }
                    self.admit(&open).await;
                    continue;
                }
            };
            let texts =
                reassembly.handle_message(message).ok_or_else(|| no_channel("a message is too large"))?;
            for line in texts.iter().filter_map(Message::as_text).flat_map(Line::all_in) {
                self.handle_line(&open, &line).await?;
            }
            tokio::task::consume_budget().await;
        }
    }

    async fn handle_line(&mut self, open: &Open, line: &Line<'_>) -> Result<(), Error> {
        let shared = self.mesh.shared;
        let adopt = |meta: Option<&str>| {
            let meta = meta.and_then(|meta| Op::new(meta).ok()).map(|object| object.to_string());
            shared.update(|machine| {
                // As on a relay, the metadata of those who were there first outranks our seed.
                if meta.is_some() && (machine.session.meta.is_none() || machine.state == State::Connecting) {
                    machine.session.meta = meta;
                }
            });
        };
        match &*line.kind {
            "hello" => {
                let refusal = self.check_hello(line);
                if refusal.is_none()
                    && !self.is_caller
                    && shared.read(|machine| machine.session.meta.is_none())
                {
                    adopt(line.raw("seedSessionMeta"));
                }
                say(open, shared.read(|machine| welcome(machine, line, &self.peer, refusal)));
                if let Some(refusal) = refusal {
                    return Err(Error::Refused(refusal.into()));
                }
            }
            "welcome" if self.is_caller => adopt(line.welcome()?.meta.as_deref()),
            _ if self.admitted.is_none() && shared.options.session_secret.is_some() => return Ok(()),
            _ => {}
        }
        self.admit(open).await;
        shared.update(|machine| machine.handle_line(Some(&self.peer.public_key), line));
        Ok(())
    }

    /// Returns the error to refuse with.
    fn check_hello(&self, hello: &Line<'_>) -> Option<&'static str> {
        let options = &self.mesh.shared.options;
        let stated = |name| hello.text(name).unwrap_or_default();
        let has_secret =
            options.session_secret.as_ref().is_none_or(|secret| secret.matches(&stated("sessionSecret")));
        if hello.number("protocolVersion") != Some(1) {
            Some("version-mismatch")
        } else if stated("sessionId") != options.session_id {
            Some("session-not-found")
        } else if stated("publicKey") != self.peer.public_key || !has_secret {
            Some("auth-failed")
        } else {
            None
        }
    }

    async fn admit(&mut self, open: &Open) {
        if self.admitted.replace(open.channel.clone()).is_some() {
            return;
        }
        let key = &self.peer.public_key;
        self.mesh.channels.lock().insert(key.clone(), open.clone());
        self.mesh.shared.update(|machine| {
            machine.add_peer(self.peer.clone());
            machine.gossip_watermark(Some(key));
            machine.gossip_summary(Some(key));
        });
        let _ = self.mesh.notes.send(Note::Admitted(key.clone())).await;
    }
}

impl Drop for Link<'_> {
    fn drop(&mut self) {
        let (key, mut channels) = (&self.peer.public_key, self.mesh.channels.lock());
        // A newer link to the same peer may have taken our place.
        if channels
            .get(key)
            .zip(self.admitted.as_ref())
            .is_some_and(|(open, ours)| Arc::ptr_eq(&open.channel, ours))
        {
            channels.remove(key);
            self.mesh.shared.update(|machine| machine.remove_peer(key));
        }
    }
}

fn welcome(machine: &Machine, hello: &Line<'_>, joiner: &PeerInfo, refusal: Option<&str>) -> Draft {
    let mut peers = machine.peers();
    peers.retain(|peer| refusal.is_none() && peer.public_key != joiner.public_key);
    let meta = machine.session.meta.as_deref().filter(|_| refusal.is_none());
    Draft::new("welcome")
        .text("inReplyTo", &excerpt(&hello.text("messageId").unwrap_or_default()))
        .raw("protocolVersion", 1)
        .raw("sessionMeta", meta.unwrap_or("null"))
        .raw("currentPeers", wire::canonical(&peers))
        .raw("watermark", machine.watermark.filter(|_| refusal.is_none()).unwrap_or_default())
        .raw("logSize", 0)
        .maybe("error", refusal.map(json::quote))
}

/// A channel that refuses this has ended or is stalled, which the next read or write finds.
fn say(open: &Open, draft: Draft) {
    let _ = framing::send(open, &draft.finish().into());
}

fn no_channel(cause: &str) -> Error {
    Error::Unreachable(format!("no channel to a peer of the mesh: {}", excerpt(cause)))
}

const CHANNEL: ChannelSpec = ChannelSpec::new("openfile", "openfile-v1");
const WELCOME_PATIENCE: Duration = Duration::from_secs(3);
const MAX_EARLY_SIGNALS: usize = 64;
