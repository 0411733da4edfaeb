//! What the dashboard shows and does, below `/api`.

use std::time::{Duration, Instant};

use actix_web::error::{ErrorNotFound, ErrorServiceUnavailable};
use actix_web::web::{self, Data, Json, Path, Query, ServiceConfig};
use actix_web::{HttpResponse, Responder};
use serde::Deserialize;
use serde_json::json;
use tokio::sync::watch;
use waypost_runtime::{RoomId, RoomUnavailable, Runtime};

/// What the API knows of the node beyond its runtime.
pub(super) struct Process {
    pub(super) started: Instant,
    pub(super) drain: watch::Sender<bool>,
}

pub(super) fn routes(config: &mut ServiceConfig) {
    config
        .route("/node", web::get().to(node))
        .route("/cluster", web::get().to(cluster))
        .route("/supervision", web::get().to(async |runtime: Data<Runtime>| Json(runtime.supervision())))
        .route("/drops", web::get().to(async |runtime: Data<Runtime>| Json(runtime.metrics().recent_drops())))
        .route("/rooms", web::get().to(rooms))
        .route("/rooms", web::delete().to(delete_room))
        .route("/connections/{id}", web::delete().to(disconnect))
        .route("/drain", web::post().to(drain));
}

async fn node(runtime: Data<Runtime>, process: Data<Process>) -> impl Responder {
    Json(json!({
        "id": runtime.node().to_string(),
        "version": env!("CARGO_PKG_VERSION"),
        "uptime_seconds": process.started.elapsed().as_secs(),
        "problems": runtime.problems(),
        "durable_kinds": runtime.durable_kinds(),
    }))
}

async fn cluster(runtime: Data<Runtime>) -> impl Responder {
    let shards: Vec<_> =
        runtime.shard_owners().into_iter().map(|owner| owner.map(|node| node.to_string())).collect();
    Json(json!({ "nodes": runtime.cluster_nodes(), "shards": shards }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Listing {
    limit: Option<usize>,
}

async fn rooms(runtime: Data<Runtime>, listing: Query<Listing>) -> impl Responder {
    Json(runtime.busiest_rooms(listing.limit.unwrap_or(DEFAULT_ROOMS).min(MAX_ROOMS)))
}

/// In the query, since a key may be anything, `..` included, and clients rewrite paths.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RoomName {
    kind: String,
    key: String,
}

async fn delete_room(runtime: Data<Runtime>, name: Query<RoomName>) -> actix_web::Result<HttpResponse> {
    let room = RoomId::new(&name.kind, &name.key);
    let delete = async {
        if !runtime.has_room(&room).await.map_err(ErrorServiceUnavailable)? {
            return Err(ErrorNotFound("there is no such room\n"));
        }
        runtime.delete_room(&room).await.map_err(|error| match error {
            RoomUnavailable::UnknownKind => ErrorNotFound("this node does not serve that kind of room\n"),
            _ => ErrorServiceUnavailable(error),
        })
    };
    tokio::time::timeout(DELETE_TIMEOUT, delete)
        .await
        .map_err(|_| ErrorServiceUnavailable("the room has not answered, and may yet be deleted\n"))??;
    tracing::info!(%room, "an operator deleted a room");
    Ok(HttpResponse::NoContent().finish())
}

async fn disconnect(runtime: Data<Runtime>, id: Path<u64>) -> actix_web::Result<HttpResponse> {
    match runtime.disconnect(*id) {
        true => Ok(HttpResponse::NoContent().finish()),
        false => Err(ErrorNotFound("this node has no such connection\n")),
    }
}

async fn drain(runtime: Data<Runtime>, process: Data<Process>) -> HttpResponse {
    runtime.fail_readiness();
    if !process.drain.send_replace(true) {
        tracing::info!("an operator asked for a drain");
    }
    HttpResponse::Accepted().finish()
}

const DEFAULT_ROOMS: usize = 20;
const MAX_ROOMS: usize = 1000;
const DELETE_TIMEOUT: Duration = Duration::from_secs(30);
