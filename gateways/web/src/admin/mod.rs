//! The admin listener: health checks, metrics, the operator's API and the dashboard.

mod api;
mod dashboard;
mod guard;

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Instant;

use actix_web::dev::ServerHandle;
use actix_web::middleware::{DefaultHeaders, from_fn};
use actix_web::web::{self, Data, ServiceConfig};
use actix_web::{App, HttpResponse, HttpServer};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use waypost_runtime::{Runtime, Secret};

/// The `[admin]` settings.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct AdminSettings {
    /// Where to listen. An address off loopback needs a token.
    pub listen: SocketAddr,
    /// The bearer token for everything but the health checks and the dashboard's own files.
    pub token: Option<Secret>,
}

impl Default for AdminSettings {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 9901).into(), token: None }
    }
}

impl AdminSettings {
    /// Refuses settings that would open the API to strangers.
    pub fn check(&self) -> io::Result<()> {
        if self.token.as_ref().is_some_and(|token| token.expose().trim().is_empty()) {
            return Err(io::Error::other("admin.token is empty"));
        }
        if self.token.is_none() && !self.listen.ip().to_canonical().is_loopback() {
            let address = self.listen;
            return Err(io::Error::other(format!(
                "admin.listen ({address}) is off loopback and needs a token; set admin.token or WAYPOST_ADMIN_TOKEN"
            )));
        }
        Ok(())
    }
}

/// A bound admin listener.
pub struct AdminServer {
    listener: TcpListener,
    address: SocketAddr,
    token: Option<Secret>,
    extensions: Vec<Extension>,
}

type Extension = Arc<dyn Fn(&mut ServiceConfig) + Send + Sync>;

/// An admin listener that is serving.
pub struct AdminServing {
    server: ServerHandle,
    drain: watch::Sender<bool>,
}

impl AdminServer {
    /// Checks the settings and binds. Nothing is answered until [`serve`](Self::serve).
    pub fn bind(settings: &AdminSettings) -> io::Result<Self> {
        settings.check()?;
        let listener = crate::server::bind(settings.listen)?;
        Ok(Self {
            address: listener.local_addr()?,
            listener,
            token: settings.token.clone(),
            extensions: Vec::new(),
        })
    }

    /// The address bound.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Adds routes below `/api`. Like all there, they need the token and are closed to web pages.
    pub fn extend_api(&mut self, configure: impl Fn(&mut ServiceConfig) + Send + Sync + 'static) {
        self.extensions.push(Arc::new(configure));
    }

    /// Starts answering, on a thread of its own so that busy rooms do not delay health checks.
    pub fn serve(self, runtime: &Runtime) -> io::Result<AdminServing> {
        let Self { listener, token, extensions, .. } = self;
        let (runtime, guard) = (Data::new(runtime.clone()), Data::new(guard::Guard { token }));
        let drain = watch::Sender::new(false);
        let process = Data::new(api::Process { started: Instant::now(), drain: drain.clone() });
        let app = move || {
            let api = web::scope("/api").configure(api::routes);
            let api = extensions.iter().fold(api, |api, extension| api.configure(|config| extension(config)));
            App::new()
                .app_data(runtime.clone())
                .app_data(guard.clone())
                .app_data(process.clone())
                .wrap(from_fn(guard::check))
                .wrap(HEADERS.into_iter().fold(DefaultHeaders::new(), DefaultHeaders::add))
                .route("/healthz", web::to(async || "ok\n"))
                .route("/readyz", web::to(readiness))
                .route("/metrics", web::get().to(metrics))
                .configure(dashboard::routes)
                .service(api)
        };
        let server = HttpServer::new(app)
            .workers(1)
            .max_connections(256)
            .shutdown_timeout(1)
            .disable_signals()
            .listen(listener)?
            .run();
        let handle = server.handle();
        tokio::spawn(server);
        Ok(AdminServing { server: handle, drain })
    }
}

impl AdminServing {
    /// Ends once an operator has asked for a drain. Readiness has then failed; the rest is up to the caller.
    pub async fn drain_requested(&self) {
        let _ = self.drain.subscribe().wait_for(|&is_requested| is_requested).await;
    }

    /// Closes the listener and its connections.
    pub async fn stop(self) {
        // An idle node drains so fast that the request for it may still be waiting for its answer.
        let is_answering = *self.drain.borrow();
        self.server.stop(is_answering).await;
    }
}

async fn readiness(runtime: Data<Runtime>) -> HttpResponse {
    let problems = runtime.problems();
    let (mut response, text) = match problems.is_empty() {
        true => (HttpResponse::Ok(), "ready".to_owned()),
        false => (HttpResponse::ServiceUnavailable(), problems.join("\n")),
    };
    response.content_type("text/plain; charset=utf-8").body(text + "\n")
}

async fn metrics(runtime: Data<Runtime>) -> HttpResponse {
    HttpResponse::Ok()
        .content_type("application/openmetrics-text; version=1.0.0; charset=utf-8")
        .body(runtime.render_metrics())
}

/// The policy lets the dashboard load only its own files, and never turn a string into markup.
const HEADERS: [(&str, &str); 4] = [
    (
        "Content-Security-Policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'; trusted-types 'none'",
    ),
    ("X-Content-Type-Options", "nosniff"),
    ("Referrer-Policy", "same-origin"),
    ("Cache-Control", "no-store"),
];
