//! What a protocol is given to wire itself into a starting node.

#![allow(dead_code, reason = "each protocol uses only some of it, and any may be compiled out")]

use std::any::Any;
use std::sync::Arc;

use actix_web::web::ServiceConfig;
use futures::future::BoxFuture;
use waypost_runtime::Runtime;
use waypost_runtime::store::{KeyValueStore, Kv};
use waypost_web::Routes;
use waypost_web::admin::AdminServer;

use crate::{Config, NodeError};

pub(crate) struct Assembly<'a> {
    pub(crate) config: &'a Config,
    pub(crate) runtime: &'a Runtime,
    pub(crate) routes: &'a mut Routes,
    pub(crate) admin: Option<&'a mut AdminServer>,
    pub(crate) values: Arc<dyn KeyValueStore>,
    pub(crate) services: &'a mut Services,
}

/// What the protocols of a running node have left with it.
#[derive(Default)]
pub(crate) struct Services {
    handles: Vec<Box<dyn Any + Send + Sync>>,
    pub(crate) summary: Vec<String>,
    stops: Vec<Box<dyn FnOnce() -> BoxFuture<'static, ()> + Send + Sync>>,
}

impl Assembly<'_> {
    pub(crate) fn kv(&self, namespace: &str) -> Kv {
        Kv::new(self.values.clone(), namespace)
    }

    /// Adds routes below `/api` on the admin listener, if the node has one.
    pub(crate) fn extend_api(&mut self, configure: impl Fn(&mut ServiceConfig) + Send + Sync + 'static) {
        if let Some(admin) = &mut self.admin {
            admin.extend_api(configure);
        }
    }

    /// Adds a line to what `waypost serve` prints when it has started.
    pub(crate) fn announce(&mut self, line: impl Into<String>) {
        self.services.summary.push(line.into());
    }

    /// Keeps a handle for [`Services::get`].
    pub(crate) fn keep(&mut self, handle: impl Any + Send + Sync) {
        self.services.handles.push(Box::new(handle));
    }

    /// Runs `stop` after clients have drained and before the actors are ended.
    pub(crate) fn on_shutdown<F: Future<Output = ()> + Send + 'static>(
        &mut self,
        stop: impl FnOnce() -> F + Send + Sync + 'static,
    ) {
        self.services.stops.push(Box::new(move || Box::pin(stop())));
    }
}

impl Services {
    pub(crate) fn get<T: Any>(&self) -> Option<&T> {
        self.handles.iter().find_map(|handle| handle.downcast_ref())
    }

    pub(crate) async fn stop(self) {
        for stop in self.stops.into_iter().rev() {
            stop().await;
        }
    }
}

pub(crate) fn service_error(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> NodeError {
    NodeError::Service(error.into())
}
