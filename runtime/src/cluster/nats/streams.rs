//! The streams that a cluster lives in, and the settings that keep them safe.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::ClusterError;
use super::api::{Api, ApiError, LONG_PATIENCE};

pub(super) const LOGS: [&str; 4] = ["WAYPOST_LOG_0", "WAYPOST_LOG_1", "WAYPOST_LOG_2", "WAYPOST_LOG_3"];
/// Laid out as the key-value bucket `waypost`, so that NATS's own tools can show it.
pub(super) const BUCKET: &str = "KV_waypost";

const FORMAT: u32 = 1;
const REPLICAS: u64 = 3;

pub(super) fn names() -> impl Iterator<Item = &'static str> {
    LOGS.into_iter().chain([BUCKET])
}

/// One of the cluster's streams.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct StreamReport {
    /// Its name.
    pub name: String,
    /// The server that leads it, if one does.
    pub leader: Option<String>,
    /// How many of its three replicas are up to date.
    pub current_replicas: usize,
    /// Records in it.
    pub messages: u64,
    /// Their size.
    pub bytes: u64,
    /// The most that it may hold.
    pub max_bytes: u64,
}

#[derive(Deserialize)]
pub(super) struct Info {
    config: Value,
    pub(super) state: State,
    #[serde(default)]
    cluster: Group,
}

#[derive(Deserialize)]
pub(super) struct State {
    messages: u64,
    bytes: u64,
    pub(super) last_seq: u64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Group {
    leader: Option<String>,
    replicas: Vec<HashMap<String, Value>>,
}

impl Info {
    pub(super) async fn read(api: &Api, name: &str) -> Result<Self, ApiError> {
        api.call(&format!("STREAM.INFO.{name}"), Value::Null, LONG_PATIENCE).await
    }

    /// Drawn by `cluster init`, so that a stream that was deleted and made again is noticed.
    pub(super) fn identity(&self) -> &str {
        self.config["metadata"]["waypost.id"].as_str().unwrap_or_default()
    }

    pub(super) fn is_unused(&self) -> bool {
        self.state.last_seq == 0
    }

    pub(super) fn report(&self) -> StreamReport {
        let is_current = |replica: &&HashMap<String, Value>| {
            replica.get("current") == Some(&true.into()) && replica.get("offline") != Some(&true.into())
        };
        let leader = self.cluster.leader.clone().filter(|leader| !leader.is_empty());
        StreamReport {
            name: self.config["name"].as_str().unwrap_or_default().to_owned(),
            current_replicas: leader.iter().count() + self.cluster.replicas.iter().filter(is_current).count(),
            leader,
            messages: self.state.messages,
            bytes: self.state.bytes,
            max_bytes: self.config["max_bytes"].as_u64().unwrap_or(u64::MAX),
        }
    }

    /// Refuses a stream that could drop, expire or fail to replicate what it has acknowledged.
    pub(super) fn check(&self, name: &str) -> Result<(), ClusterError> {
        let format =
            self.config["metadata"]["waypost.format"].as_str().and_then(|format| format.parse::<u32>().ok());
        if format.is_some_and(|format| format > FORMAT) {
            return Err(ClusterError::Unsafe(format!(
                "the stream {name} was made by a newer release; upgrade waypost"
            )));
        }
        let wanted = config(name, 0, "");
        let vital = [
            "storage",
            "retention",
            "discard",
            "max_age",
            "max_msgs",
            "max_msgs_per_subject",
            "allow_direct",
            "subjects",
        ];
        let differs = vital.into_iter().find(|key| self.config[key] != wanted[key]).or_else(|| {
            let republishes =
                ["src", "dest"].iter().all(|end| self.config["republish"][end] == wanted["republish"][end]);
            let has_replicas =
                self.config["num_replicas"].as_u64().is_some_and(|replicas| replicas >= REPLICAS);
            [("republish", republishes), ("num_replicas", has_replicas)]
                .into_iter()
                .find(|(_, holds)| !holds)
                .map(|(key, _)| key)
        });
        differs.map_or(Ok(()), |key| {
            let (found, wanted) = (&self.config[key], &wanted[key]);
            Err(ClusterError::Unsafe(format!("the stream {name} has {key} = {found} and needs {wanted}; `waypost cluster init` puts it right")))
        })
    }
}

/// `identity` is for a new stream, or the one that an existing stream has.
pub(super) fn config(name: &str, max_total_bytes: u64, identity: &str) -> Value {
    let mut config = json!({
        "name": name,
        "storage": "file",
        "num_replicas": REPLICAS,
        "retention": "limits",
        // With `old`, a busy room would erase a quiet room's log.
        "discard": "new",
        "max_age": 0,
        "max_msgs": -1,
        "max_msgs_per_subject": -1,
        "max_bytes": max_total_bytes / LOGS.len() as u64,
        "allow_direct": true,
        "deny_delete": true,
        "metadata": { "waypost.format": FORMAT.to_string(), "waypost.id": identity },
    });
    match LOGS.iter().position(|log| *log == name) {
        Some(index) => {
            config["subjects"] = json!([format!("wp.log.{index}.>"), format!("wp.chunk.{index}.>")])
        }
        None => {
            config["subjects"] = json!(["$KV.waypost.>"]);
            config["max_msgs_per_subject"] = 1.into();
            config["max_bytes"] = (16 << 20).into();
            config["republish"] = json!({ "src": "$KV.waypost.beat.>", "dest": "wp.beat.>" });
        }
    }
    config
}
