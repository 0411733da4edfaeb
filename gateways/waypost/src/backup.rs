//! Backups of a node: its stores, and its protocols' key files.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use actix_web::web::{self, Bytes, ServiceConfig};
use actix_web::{HttpResponse, Responder};
use tokio::sync::mpsc;
use waypost_runtime::store::{KeyValueStore, LogStore, StoreError};
use waypost_runtime::{Env, Secret, backup, files};

use crate::Config;

/// What a backup is made from. [`restore`](waypost_runtime::backup::restore) reads what it writes.
#[derive(Clone)]
pub struct Backup {
    logs: Arc<dyn LogStore>,
    values: Arc<dyn KeyValueStore>,
    data_dir: PathBuf,
}

impl Backup {
    /// For a node that is not running; a running one has [`Node::backup`](crate::Node::backup).
    pub fn new(config: &Config, logs: Arc<dyn LogStore>, values: Arc<dyn KeyValueStore>) -> Self {
        Self { logs, values, data_dir: config.data_dir() }
    }

    /// Writes everything, secret keys included, to `output`, on a thread that may block.
    pub async fn write_to(self, output: impl Write + Send + 'static) -> Result<(), StoreError> {
        let write = move || backup::write(&self.logs, &*self.values, &self.data_dir, KEY_FILES, output);
        tokio::task::spawn_blocking(write).await.map_err(io::Error::other)?
    }

    /// `POST /api/backup`. The admin listener may be open to every local user and a backup holds
    /// secret keys, so the body must be a token that only readers of the data directory know.
    pub(crate) fn into_api(self) -> io::Result<impl Fn(&mut ServiceConfig) + Send + Sync> {
        let token = Secret::from(hex::encode(Env::default().random::<32>()));
        files::write_secret(&self.data_dir.join("backup.token"), token.expose().as_bytes())?;
        Ok(move |api: &mut ServiceConfig| {
            let (backup, token) = (self.clone(), token.clone());
            let answer =
                move |given: String| std::future::ready(backup.clone().answer(token.matches(given.trim())));
            api.route("/backup", web::post().to(answer));
        })
    }

    fn answer(self, is_allowed: bool) -> impl Responder {
        if !is_allowed {
            return HttpResponse::Forbidden()
                .body("send the contents of backup.token in the data directory\n");
        }
        let (chunks, mut body) = mpsc::channel(4);
        tokio::spawn(async move {
            if let Err(error) = self.write_to(Chunks(chunks.clone())).await {
                tracing::error!(%error, "a backup failed");
                let _ = chunks.send(Err(error)).await;
            }
        });
        HttpResponse::Ok().streaming(futures::stream::poll_fn(move |task| body.poll_recv(task)))
    }
}

struct Chunks(mpsc::Sender<Result<Bytes, StoreError>>);

impl Write for Chunks {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.blocking_send(Ok(Bytes::copy_from_slice(bytes))).map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Whichever protocols this build has, since another build may have made them.
const KEY_FILES: &[&str] =
    &["peernet/identity.keys", "wolfpack/device.key", "wolfpack/peer.key", "wolfpack/api.token"];
