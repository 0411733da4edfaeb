//! A mesh's connection to its signaling server, which is dialled again whenever it is lost.

use std::convert::Infallible;
use std::time::Duration;

use futures::SinkExt;
use serde_json::Value;
use tokio::sync::mpsc;
use waypost_runtime::WireReceiver;

use super::Mesh;
use super::link::Signal;
use super::roster::Note;
use crate::transport::Error;
use crate::transport::client::Server;
use crate::transport::machine::Machine;
use crate::transport::star::next_frame;
use crate::transport::wire::{Draft, Line};

pub(super) async fn run(
    mesh: &Mesh<'_>,
    server: &Server,
    mut outgoing: mpsc::Receiver<String>,
) -> Infallible {
    let options = &mesh.shared.options;
    let mut backoff = options.backoff();
    loop {
        let error = match server.open(Draft::hello(options)).await {
            Ok((mut sender, receiver)) => {
                // Signals of the last connection belong to attempts that have been given up.
                while outgoing.try_recv().is_ok() {}
                let writing = async {
                    while let Some(signal) = outgoing.recv().await
                        && sender.send(signal.into()).await.is_ok()
                    {}
                    std::future::pending().await
                };
                tokio::select! {
                    Err(error) = read(mesh, receiver, || backoff.reset()) => error,
                    never = writing => never,
                }
            }
            Err(error) => error,
        };
        let _ = mesh.notes.send(Note::ServerLost(error)).await;
        backoff.wait().await;
    }
}

async fn read(
    mesh: &Mesh<'_>,
    mut receiver: WireReceiver,
    mut on_welcome: impl FnMut(),
) -> Result<Infallible, Error> {
    let mut limit = mesh.shared.options.reply_timeout;
    loop {
        mesh.shared.until(Machine::wants_input).await;
        let frame = next_frame(&mut receiver, limit).await?;
        let notes: Vec<_> =
            Line::all_in(frame.as_text().unwrap_or_default()).filter_map(|line| parse(&line)).collect();
        for note in notes {
            if matches!(note, Note::Welcome(_)) {
                limit = Duration::MAX;
                on_welcome();
            }
            let _ = mesh.notes.send(note).await;
        }
    }
}

fn parse(line: &Line<'_>) -> Option<Note> {
    let from = || line.text("fromPeer").map(String::from);
    let member = |name| text_of(line.value(name)?, name);
    Some(match &*line.kind {
        "welcome" => Note::Welcome(line.peers("peers")),
        "peer-join" => Note::Joined(line.value("peer")?),
        "peer-leave" => Note::Left(line.text("peerPublicKey")?.into()),
        "offer" => Note::Offer(from()?, member("sdp")?),
        "answer" => Note::Signal(from()?, Signal::Answer(member("sdp")?)),
        "ice" => Note::Signal(from()?, Signal::Candidate(member("candidate")?)),
        _ => return None,
    })
}

/// Browsers send the text itself, the object that holds it under the same name, or that object's JSON.
fn text_of(value: Value, name: &str) -> Option<String> {
    match value {
        Value::String(text) if text.starts_with('{') => text_of(serde_json::from_str(&text).ok()?, name),
        Value::String(text) => Some(text).filter(|text| text.len() <= MAX_SIGNAL_BYTES),
        mut object => text_of(object.get_mut(name)?.take(), name),
    }
}

const MAX_SIGNAL_BYTES: usize = 64 * 1024;
