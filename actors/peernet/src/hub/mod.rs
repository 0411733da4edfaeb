//! The hub: a handle through which one peer calls another, on this node or any other of its cluster.

mod room;

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use tokio::time::timeout;
use waypost_runtime::{Backoff, LocalClient, Runtime};

pub use self::room::hub_rooms;
use self::room::{ATTENDANT, CALLER, CallId, room_of};
use crate::node::Node;
use crate::term::VERSION;
use crate::{Access, Error, PublicKey, Session, Term};

pub(crate) fn start(node: &Arc<Node>, access: Access) -> Result<(), Error> {
    if node.runtime.join(&room_of(&node.identity.public_key()), ATTENDANT).is_none() {
        return Err(Error::Invalid("the hub needs a running runtime with `hub_rooms()` registered".into()));
    }
    // Weak, because the node owns its handles.
    let hub = Arc::downgrade(node);
    let handler = move |_, request| {
        let node = hub.upgrade().expect("the connection that runs a handler holds its node");
        async move { relay(&node, request).await.unwrap_or_else(|reason| refuse(&node, &reason)) }.boxed()
    };
    node.handles.insert("hub", access, Box::new(handler));
    if !node.is_hub.swap(true, Ordering::SeqCst) {
        let sessions = node.peers.list().into_iter().filter_map(|peer| node.peers.session(&peer.key));
        sessions.for_each(|session| attend(node, session));
    }
    Ok(())
}

/// Takes the rest of the cluster's calls for a peer, for as long as its session lasts.
pub(crate) fn attend(node: &Node, session: Session) {
    let runtime = node.runtime.clone();
    node.supervisor.spawn_once("hub_attendant", async move {
        tokio::select! {
            _ = session.closed() => {}
            () = stay_seated(&runtime, &session) => {}
        }
    });
}

async fn relay(node: &Node, request: Term) -> Result<Term, Cow<'static, str>> {
    let (target, handle, args) = parse(&request).ok_or("bad_request")?;
    if let Some(session) = node.peers.session(&target) {
        return Ok(call(&session, handle, args).await?);
    }
    let id: CallId = rand::random();
    let hello = [CALLER, &id, &[VERSION], Term::tuple([handle, args]).encoded()].concat();
    let seat = node.runtime.join(&room_of(&target), hello).ok_or("unavailable")?;
    let answer = timeout(node.options.call_timeout + TRANSIT, seat.recv()).await.map_err(|_| "timeout")?;
    let answer = answer.ok().and_then(|answer| Term::from_bytes(answer.as_bytes().clone()).ok());
    let answer = answer.ok_or("unavailable")?;
    match answer.as_tuple() {
        Some([result]) => Ok(result),
        None => Err(answer.deserialize::<String>().map_err(|_| "unavailable")?.into()),
    }
}

/// The key may be raw or hex, and the handle an atom or a binary.
fn parse(request: &Term) -> Option<(PublicKey, Term, Term)> {
    let [key, handle, args] = request.as_tuple()?;
    let key = key.as_binary()?;
    let key = PublicKey::from_slice(key).or_else(|| str::from_utf8(key).ok()?.parse().ok())?;
    let handle = match handle.as_binary() {
        Some(name) => Term::atom(str::from_utf8(name).ok()?).ok()?,
        None => handle.as_atom().is_some().then(|| handle.clone())?,
    };
    Some((key, handle, args))
}

async fn call(session: &Session, handle: Term, args: Term) -> Result<Term, &'static str> {
    let result = session.call_raw(handle, args).await.map_err(|error| match error {
        Error::Timeout => "timeout",
        Error::TooLarge => "too_large",
        _ => "disconnected",
    })?;
    // The hub's reply nests it one level deeper than it came, which must not cost the caller its session.
    if result.fits_at_depth(2) { Ok(result) } else { Err("too_large") }
}

async fn stay_seated(runtime: &Runtime, session: &Session) {
    let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));
    let mut recent = VecDeque::new();
    loop {
        if let Some(seat) = runtime.join(&room_of(&session.peer()), ATTENDANT) {
            take_calls(&seat, session, &mut recent).await;
        }
        backoff.wait().await;
    }
}

/// A failover can deliver a call twice; `recent` keeps it from running twice.
async fn take_calls(seat: &LocalClient, session: &Session, recent: &mut VecDeque<CallId>) {
    let mut calls = FuturesUnordered::new();
    loop {
        tokio::select! {
            message = seat.recv() => {
                let Ok(message) = message else { return };
                let Some(&id) = message.as_bytes().first_chunk().filter(|id| !recent.contains(id)) else { continue };
                recent.truncate(RECENT_CALLS - 1);
                recent.push_front(id);
                calls.push(answer(session, id, message.as_bytes().slice(id.len()..)));
            }
            Some(answer) = calls.next() => drop(seat.send(answer).await),
        }
    }
}

async fn answer(session: &Session, id: CallId, request: Bytes) -> Vec<u8> {
    let result = match Term::from_bytes(request).ok().and_then(|request| request.as_tuple()) {
        Some([handle, args]) => call(session, handle, args).await,
        None => Err("bad_request"),
    };
    [&id[..], &[VERSION], result.map_or_else(Term::from, |result| Term::tuple([result])).encoded()].concat()
}

fn refuse(node: &Node, reason: &str) -> Term {
    node.metrics.dropped(&format!("hub_{reason}"));
    Term::tagged("error", reason.into())
}

/// Allowed for the way to another node and back, on top of the call itself.
const TRANSIT: Duration = Duration::from_secs(1);
/// As many as the room lets be in flight.
const RECENT_CALLS: usize = 1024;
