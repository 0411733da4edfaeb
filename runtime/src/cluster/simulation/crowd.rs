//! A small durable protocol, and clients that record all they see of it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use waypost_testkit::{Op, Witness};

use crate::{
    Entry, Env, MemberId, Message, NodeId, Presence, Room, RoomContext, RoomError, RoomId, RoomKind, Runtime,
};

pub(super) fn kind() -> RoomKind {
    RoomKind::new("ledger", |_| Ledger::default()).durable(Duration::from_secs(3600))
}

#[derive(Default)]
struct Ledger {
    length: u64,
    names: BTreeMap<MemberId, String>,
}

impl Room for Ledger {
    fn handle_join(&mut self, cx: &mut RoomContext, member: MemberId, name: Bytes) {
        let present: String = self.names.values().map(|name| format!(" {name}")).collect();
        cx.send(member, format!("welcome {}{present}", self.length));
        cx.admit(member, name.clone());
        self.handle_rejoin(cx, member, name);
    }

    fn handle_rejoin(&mut self, _: &mut RoomContext, member: MemberId, name: Bytes) {
        self.names.insert(member, String::from_utf8(name.into()).unwrap());
    }

    fn handle_message(&mut self, cx: &mut RoomContext, member: MemberId, message: Message) {
        match message.as_text().unwrap() {
            "panic" => std::panic::resume_unwind(Box::new("injected")),
            "replay" => cx.replay(member, ""),
            _ => {
                cx.publish(message, "").unwrap();
                self.length += 1;
            }
        }
    }

    fn handle_leave(&mut self, _: &mut RoomContext, member: MemberId) {
        self.names.remove(&member);
    }

    fn announce(&self, _: &Env, presence: Presence, name: &Bytes) -> Option<Message> {
        Some(format!("{presence:?} {}", str::from_utf8(name).unwrap()).into())
    }

    fn apply(&mut self, _: &Entry) -> Result<(), RoomError> {
        self.length += 1;
        Ok(())
    }
}

pub(super) struct Client {
    pub(super) room: RoomId,
    pub(super) node: NodeId,
    pub(super) witness: Arc<Mutex<Witness>>,
    pub(super) close_code: Arc<Mutex<Option<u16>>>,
    task: JoinHandle<()>,
}

impl Client {
    /// Sends ops, without waiting for its welcome, for as long as `is_talking`.
    pub(super) fn start(
        node: &Runtime,
        room: &RoomId,
        name: String,
        is_talking: Arc<AtomicBool>,
    ) -> Option<Self> {
        let client = node.join(room, name.clone())?;
        let witness =
            Arc::new(Mutex::new(Witness { name: name.clone(), is_connected: true, ..Witness::default() }));
        let close_code = Arc::<Mutex<_>>::default();
        let (seen, closed) = (witness.clone(), close_code.clone());
        let task = tokio::spawn(async move {
            let talk = async {
                for count in 0.. {
                    if !is_talking.load(Ordering::Relaxed) || !client.send(format!("op {name} {count}")).await
                    {
                        break;
                    }
                    seen.lock().sent += 1;
                    tokio::time::sleep(Duration::from_millis(fastrand::u64(..400))).await;
                }
            };
            let listen = async {
                let close = loop {
                    match client.recv().await {
                        Ok(message) => note(&mut seen.lock(), message.as_text().unwrap()),
                        Err(close) => break close,
                    }
                };
                (seen.lock().is_connected, *closed.lock()) = (false, Some(close.code()));
            };
            futures::join!(talk, listen);
        });
        Some(Self { room: room.clone(), node: node.node(), witness, close_code, task })
    }

    pub(super) fn hang_up(&self) {
        self.task.abort();
        self.witness.lock().is_connected = false;
    }
}

fn note(witness: &mut Witness, message: &str) {
    match message.split(' ').collect::<Vec<_>>()[..] {
        ["welcome", length, ref present @ ..] => {
            witness.start = length.parse().unwrap();
            present.iter().for_each(|name| witness.saw_join(name));
        }
        ["Joined", name] => witness.saw_join(name),
        ["Left", name] => witness.saw_leave(name),
        ["op", author, count] => witness.received.push((author.to_owned(), count.parse().unwrap())),
        _ => panic!("unexpected {message}"),
    }
}

/// The room's log, as a newcomer gets it.
pub(super) async fn replay(node: &Runtime, room: &RoomId) -> Result<Vec<Op>, String> {
    let (auditor, mut seen) = (node.join(room, "auditor").unwrap(), Witness::default());
    auditor.send("replay").await;
    loop {
        let message = tokio::time::timeout(Duration::from_secs(60), auditor.recv())
            .await
            .map_err(|_| "the replay hangs")?;
        note(
            &mut seen,
            message.map_err(|close| format!("the replay ended with {close:?}"))?.as_text().unwrap(),
        );
        if seen.received.len() >= seen.start {
            return Ok(seen.received);
        }
    }
}
