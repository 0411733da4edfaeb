//! Late joiners: each message is a new connection that replays a session's whole log.

use futures::future::try_join;
use futures::{SinkExt, StreamExt};
use tokio::time::timeout;
use waypost_runtime::{Message, WireReceiver, json};

use super::openfile::{Member, Traffic, key, lines, op_message};
use super::socket::{Socket, opened};
use super::{Client, Step};
use crate::engine::{Seat, matches, stamp};
use crate::report::Counts;

pub(super) struct LateJoiner;

/// Checks one replay against the log that was written.
struct Reading<'a> {
    seat: &'a Seat,
    author: String,
    has_come: Vec<bool>,
    highest: u64,
    counts: Counts,
}

impl Client for LateJoiner {
    fn prepare<'a>(&'a self, seat: &'a Seat) -> Step<'a> {
        Box::pin(async move { if seat.place().peer == 0 { write_log(seat).await } else { Ok(()) } })
    }

    fn session<'a>(&'a self, seat: &'a Seat) -> Step<'a> {
        Box::pin(async move {
            seat.joined();
            while let Some(letter) = seat.next().await {
                // One that takes too long is left for the ledger to count as lost.
                if let Ok(socket) = timeout(seat.timeout(), replay(seat)).await {
                    let socket = socket?;
                    seat.completed(&letter);
                    socket.leave().await;
                }
            }
            Ok(())
        })
    }
}

async fn write_log(seat: &Seat) -> Result<(), String> {
    let late = |_| "the relay took too long to store the log".to_owned();
    let mut socket = timeout(seat.timeout(), join(seat, Traffic::Ops)).await.map_err(late)??;
    let (length, author) = (seat.workload().log, key(0));
    for start in (0..length).step_by(OPS_AT_ONCE) {
        let end = length.min(start + OPS_AT_ONCE as u64);
        // The protocol has no acknowledgement, but a request for what follows these ops is answered after them.
        let ops = (start..end).map(|number| op_message(&seat.letter(number), &author).0.into());
        let mut messages = futures::stream::iter(ops.chain([request(seat, &end.to_string())]).map(Ok));
        let write = async { socket.sender.send_all(&mut messages).await.map_err(|error| error.to_string()) };
        timeout(seat.timeout(), try_join(write, read_to_end(&mut socket.receiver, |_| {})))
            .await
            .map_err(late)??;
    }
    socket.leave().await;
    Ok(())
}

async fn replay(seat: &Seat) -> Result<Socket<'_>, String> {
    let mut socket = join(seat, Traffic::Watermarks).await?;
    socket.sender.send(request(seat, "null")).await.map_err(|error| error.to_string())?;
    let has_come = vec![false; seat.workload().log as usize];
    let mut reading = Reading { seat, author: key(0), has_come, highest: 0, counts: Counts::default() };
    read_to_end(&mut socket.receiver, |chunk| reading.check(chunk)).await?;
    reading.counts.lost = reading.has_come.iter().filter(|&&has_come| !has_come).count() as u64;
    seat.count(|tally| tally.counts.add(&reading.counts));
    Ok(socket)
}

impl Reading<'_> {
    fn check(&mut self, chunk: &[u8]) {
        let Some((number, has_come)) =
            stamp(chunk).and_then(|number| Some((number, self.has_come.get_mut(number as usize)?)))
        else {
            return self.counts.altered += 1;
        };
        let (message, start) = op_message(&self.seat.letter(number), &self.author);
        let op = &message[start..message.len() - 1];
        // The first `~` of the chunk is the op's, which says where the op is if its bytes are unchanged.
        let offset =
            memchr::memchr(b'~', chunk).zip(op.find('~')).and_then(|(outer, inner)| outer.checked_sub(inner));
        let is_intact = offset.is_some_and(|offset| chunk[offset..].starts_with(op.as_bytes()))
            || matches(format!(r#"{{"op":{op}}}"#).as_bytes(), chunk);
        if std::mem::replace(has_come, true) {
            self.counts.repeated += 1;
        } else if is_intact {
            self.counts.replayed += 1;
            self.counts.bytes += chunk.len() as u64;
            self.counts.reordered += u64::from(number < self.highest);
            self.highest = self.highest.max(number);
        } else {
            self.counts.altered += 1;
        }
    }
}

async fn join(seat: &Seat, traffic: Traffic) -> Result<Socket<'_>, String> {
    Socket::join(seat, Box::new(Member::new(seat, traffic))).await
}

fn request(seat: &Seat, from_hlc: &str) -> Message {
    let key = key(seat.place().peer);
    format!(
        r#"{{"type":"log-replay-request","messageId":"replay","fromHlc":{from_hlc},"requestedBy":"{key}"}}"#
    )
    .into()
}

async fn read_to_end(receiver: &mut WireReceiver, mut check: impl FnMut(&[u8])) -> Result<(), String> {
    loop {
        for line in lines(opened(receiver.next().await)?.as_bytes()) {
            if stamp(line).is_some() {
                check(line);
                continue;
            }
            match str::from_utf8(line).ok().and_then(|line| json::members(line, ["type"]).ok()) {
                Some([Some(r#""log-replay-end""#)]) => return Ok(()),
                Some([Some(r#""log-replay-chunk""#) | None]) | None => check(line),
                Some(_) => {}
            }
        }
    }
}

const OPS_AT_ONCE: usize = 5000;
