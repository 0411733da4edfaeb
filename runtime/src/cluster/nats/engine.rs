//! The view, heartbeats and links on NATS.

use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream, StreamExt};

use super::api::ApiError;
use super::connect::check_server;
use super::logs::Nats;
use super::streams::{self, BUCKET, Info};
use crate::NodeId;
use crate::cluster::engine::{Engine, Inbound};
use crate::store::{Pending, StoreError};

const VIEW: &str = "$KV.waypost.view";

pub(super) fn beat_subject(node: NodeId) -> String {
    format!("$KV.waypost.beat.{node}")
}

impl Engine for Nats {
    // From the leader: a replica that has been cut off answers direct gets from its old state.
    fn read_view(&self) -> Pending<'_, Option<(u64, Bytes)>> {
        Box::pin(async { Ok(self.api.last(BUCKET, VIEW).await?) })
    }

    fn swap_view(&self, revision: u64, view: Bytes) -> Pending<'_, ()> {
        Box::pin(async move { Ok(self.api.store(VIEW.into(), Some(revision), view).await.map(drop)?) })
    }

    fn beat(&self, node: NodeId, beat: Bytes) -> Pending<'_, ()> {
        Box::pin(async move { Ok(self.api.store(beat_subject(node), None, beat).await.map(drop)?) })
    }

    fn forget(&self, node: NodeId) -> Pending<'_, ()> {
        Box::pin(async move { Ok(self.api.purge(BUCKET, &beat_subject(node), None).await?) })
    }

    fn publish(&self, to: NodeId, packet: Bytes) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            // The link resends whatever is lost, so nothing is queued for a server that is away.
            if self.api.client.connection_state() == async_nats::connection::State::Connected {
                let _ = self.api.client.publish(format!("wp.link.{to}"), packet).await;
            }
        })
    }

    fn subscribe(&self, node: NodeId) -> Pending<'_, BoxStream<'static, Inbound>> {
        Box::pin(async move {
            let subscribe = async |subject| {
                self.api
                    .client
                    .subscribe(subject)
                    .await
                    .map_err(|error| StoreError::Failed(error.to_string()))
            };
            let packets =
                subscribe(format!("wp.link.{node}")).await?.map(|message| Inbound::Packet(message.payload));
            let beats =
                subscribe("wp.beat.>".to_owned()).await?.map(|message| Inbound::Beat(message.payload));
            Ok(stream::select(beats, packets).boxed())
        })
    }

    fn reconnect(&self) -> BoxFuture<'_, ()> {
        Box::pin(async { drop(self.api.client.force_reconnect().await) })
    }

    fn sweep(&self, shard: u8) -> Pending<'_, ()> {
        Box::pin(self.sweep_chunks(shard))
    }

    fn watch(&self) -> BoxFuture<'_, String> {
        Box::pin(async {
            let mut misses = vec![0; self.identities.len()];
            loop {
                if let Err(error) = check_server(&self.api.client.server_info()) {
                    return error.to_string();
                }
                for (index, name) in streams::names().enumerate() {
                    misses[index] = match Info::read(&self.api, name).await {
                        Ok(info) if info.identity() == self.identities[index] => {
                            if let Err(error) = info.check(name) {
                                return error.to_string();
                            }
                            self.note_fullness(index, &info);
                            0
                        }
                        Err(error) if error.code() != Some(ApiError::STREAM_NOT_FOUND) => continue,
                        _ => misses[index] + 1,
                    };
                    if misses[index] >= FATAL_MISSES {
                        return format!(
                            "the NATS stream {name} has been deleted or replaced, and its data with it; restore it from a backup"
                        );
                    }
                }
                tokio::time::sleep(WATCH_INTERVAL).await;
            }
        })
    }
}

impl Nats {
    fn note_fullness(&self, index: usize, info: &Info) {
        let stream = info.report();
        let is_nearly_full = stream.bytes > stream.max_bytes / 20 * 19;
        match self.is_nearly_full.get(index).map(|flag| flag.swap(is_nearly_full, Ordering::Relaxed)) {
            Some(false) if is_nearly_full => {
                tracing::error!(
                    stream.name,
                    "a stream is full and refuses messages; raise it with `waypost cluster init --max-size`"
                );
            }
            Some(true) if !is_nearly_full => tracing::info!(stream.name, "a stream takes messages again"),
            _ => {}
        }
    }
}

const WATCH_INTERVAL: Duration = Duration::from_secs(2);
/// A server that is starting could answer wrongly once.
const FATAL_MISSES: u32 = 3;
