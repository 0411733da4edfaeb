//! OpenFile clients that keep talking and record all they see.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::Value;
use waypost_testkit::{Client, NodeProcess, Witness, check_history, eventually};

use crate::support::{hello, join, op, op_of, try_replay};

/// Enough that every node is all but sure to own one.
const SESSIONS: usize = 40;

#[derive(Default)]
pub(super) struct Traffic {
    members: Vec<Member>,
    is_quiet: Arc<AtomicBool>,
    /// Whether a room may close its members, as it does when it finds its log forked.
    pub(super) may_break: bool,
}

struct Member {
    session: usize,
    url: String,
    seen: Arc<Mutex<(Witness, Option<u16>)>>,
}

impl Traffic {
    /// Gives every session a member on this node.
    pub(super) async fn add(&mut self, node: &NodeProcess) {
        for session in 0..SESSIONS {
            let name = format!("m{}", self.members.len());
            let (client, welcome) = join(&node.url, &session.to_string(), &name).await;
            let mut witness = Witness {
                name,
                start: welcome["logSize"].as_u64().unwrap() as usize,
                is_connected: true,
                ..Witness::default()
            };
            welcome["currentPeers"]
                .as_array()
                .unwrap()
                .iter()
                .for_each(|peer| witness.saw_join(peer["publicKey"].as_str().unwrap()));
            let seen = Arc::new(Mutex::new((witness, None)));
            tokio::spawn(converse(client, seen.clone(), self.is_quiet.clone()));
            self.members.push(Member { session, url: node.url.clone(), seen });
        }
    }

    /// Waits until every member on these nodes has received an op that was sent from now on.
    pub(super) async fn flows_on(&self, nodes: &[NodeProcess]) {
        let sent: std::collections::HashMap<_, _> =
            self.witnesses(|_| true).into_iter().map(|witness| (witness.name, witness.sent)).collect();
        eventually("ops to flow again", async || {
            let members = self.witnesses(|member| nodes.iter().any(|node| node.url == member.url));
            if members.iter().any(|member| !member.is_connected) {
                assert!(self.may_break, "a member lost its socket");
                return Some(());
            }
            members
                .iter()
                .all(|member| member.received.last().is_some_and(|(author, count)| *count >= sent[author]))
                .then_some(())
        })
        .await;
    }

    /// The codes with which the members on this node were closed.
    pub(super) fn close_codes(&self, node: &NodeProcess) -> Vec<Option<u16>> {
        self.members
            .iter()
            .filter(|member| member.url == node.url)
            .map(|member| member.seen.lock().unwrap().1)
            .collect()
    }

    /// Whether any member on these nodes has been told that another of them left.
    pub(super) fn has_false_departures(&self, nodes: &[NodeProcess]) -> bool {
        let members = self.witnesses(|member| nodes.iter().any(|node| node.url == member.url));
        members.iter().any(|one| members.iter().any(|other| one.departures.contains(&other.name)))
    }

    pub(super) fn stop_talking(&self) {
        self.is_quiet.store(true, Ordering::Relaxed);
    }

    /// Checks every session against its log. It passes only once they have come to rest.
    pub(super) async fn check(&self, node: &NodeProcess) -> Result<(), String> {
        for session in 0..SESSIONS {
            let mut witnesses = self.witnesses(|member| member.session == session);
            witnesses.iter_mut().for_each(|witness| _ = witness.roster.remove("auditor"));
            let mut auditor = Client::connect(&format!("{}/session/{session}", node.url)).await;
            auditor.send(hello("auditor")).await;
            let log = try_replay(&mut auditor)
                .await
                .map_err(|code| format!("session {session} cannot be replayed: {code}"))?;
            check_history(&log, &witnesses).map_err(|fault| format!("in session {session}: {fault}"))?;
        }
        Ok(())
    }

    pub(super) async fn comes_to_a_true_history(&self, node: &NodeProcess) {
        self.stop_talking();
        eventually("the history to be true", async || {
            self.check(node).await.inspect_err(|fault| println!("{fault}")).ok()
        })
        .await;
    }

    fn witnesses(&self, is_wanted: impl Fn(&Member) -> bool) -> Vec<Witness> {
        self.members
            .iter()
            .filter(|member| is_wanted(member))
            .map(|member| member.seen.lock().unwrap().0.clone())
            .collect()
    }
}

async fn converse(mut client: Client, seen: Arc<Mutex<(Witness, Option<u16>)>>, is_quiet: Arc<AtomicBool>) {
    let mut ticks = tokio::time::interval(Duration::from_millis(rand::random_range(200..400)));
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let next = tokio::select! {
            next = client.next() => next,
            _ = ticks.tick() => {
                if !is_quiet.load(Ordering::Relaxed) {
                    let line = {
                        let witness = &mut seen.lock().unwrap().0;
                        witness.sent += 1;
                        op(&witness.name, witness.sent - 1, 0)
                    };
                    client.try_send(line).await;
                }
                continue;
            }
        };
        let (witness, close_code) = &mut *seen.lock().unwrap();
        let message: Value = match next {
            Ok(line) => serde_json::from_str(&line).unwrap(),
            Err(code) => return (witness.is_connected, *close_code) = (false, Some(code)),
        };
        match message["type"].as_str().unwrap() {
            "op" => witness.received.push(op_of(&message)),
            "peer-join" => witness.saw_join(message["peer"]["publicKey"].as_str().unwrap()),
            "peer-leave" => {
                let key = message["peerPublicKey"].as_str().unwrap();
                witness.saw_leave(key);
                // A joiner whose welcome is overtaken by a move joins afresh, before its first op.
                if !witness.received.iter().any(|(author, _)| author == key) {
                    witness.departures.retain(|name| name != key);
                }
            }
            _ => panic!("unexpected {message}"),
        }
    }
}
