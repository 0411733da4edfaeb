//! Wolfpack's loopback HTTP API, and the further routes that the commands use.
//!
//! These are not on the admin listener, which may have no token: they show and change private data.

use std::future::{Ready, ready};
use std::io;
use std::net::TcpListener;
use std::sync::Arc;

use actix_web::dev::{Payload, ServerHandle};
use actix_web::error::InternalError;
use actix_web::http::{StatusCode, header};
use actix_web::web::{self, Data, Json};
use actix_web::{App, FromRequest, HttpRequest, HttpResponse, HttpServer, Responder, Result};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use waypost_libp2p::WolfpackNode;
use waypost_runtime::{Metrics, Secret};
use waypost_wolfpack::limits::{CODE_LIFETIME, MAX_MESSAGE_BYTES};
use waypost_wolfpack::{Device, DeviceInfo, Error, Event};

pub(super) fn serve(
    listener: TcpListener,
    node: Arc<WolfpackNode>,
    token: Secret,
    metrics: Metrics,
) -> io::Result<ServerHandle> {
    let api = Data::new(Api { node, token, metrics });
    let app = move || {
        App::new().app_data(api.clone()).service(vec![
            web::resource("/health").get(async || "OK"),
            web::resource("/status").get(status),
            web::resource("/pair/initiate").post(initiate),
            web::resource("/pair/join").post(join),
            web::resource("/pair/pending").get(pending),
            web::resource("/pair/respond").post(respond),
            web::resource("/pair/cancel").post(cancel),
            web::resource("/pair/connect").post(connect),
            web::resource("/device").get(device),
            web::resource("/devices").get(devices),
            web::resource("/devices/remove").post(remove_device),
            web::resource("/state").get(state),
            web::resource("/tabs").get(tabs),
            web::resource("/events").post(emit),
        ])
    };
    // Without half-closed connections, a joiner that hangs up has its request dropped at once.
    let server = HttpServer::new(app).workers(1).max_connections(256).h1_allow_half_closed(false);
    let server = server.disable_signals().listen(listener)?.run();
    let handle = server.handle();
    tokio::spawn(server);
    Ok(handle)
}

struct Api {
    node: Arc<WolfpackNode>,
    token: Secret,
    metrics: Metrics,
}

/// A request that has passed the `Origin` and token checks. It is a handler's only way to the device.
struct Authorized(Data<Api>);

impl Authorized {
    fn device(&self) -> &Device {
        self.0.node.device()
    }
}

impl FromRequest for Authorized {
    type Error = actix_web::Error;
    type Future = Ready<Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let api = request.app_data::<Data<Api>>().expect("`serve` registers it");
        let refuse = |reason: &'static str, status| {
            api.metrics.dropped("wolfpack", reason);
            ready(Err(InternalError::from_response(reason, HttpResponse::new(status)).into()))
        };
        let is_extension = |origin: &header::HeaderValue| {
            ["moz-extension://", "chrome-extension://"]
                .iter()
                .any(|scheme| origin.as_bytes().starts_with(scheme.as_bytes()))
        };
        if !request.headers().get_all(header::ORIGIN).all(is_extension) {
            return refuse("origin", StatusCode::FORBIDDEN);
        }
        let token = request.headers().get("x-wolfpack-token").and_then(|token| token.to_str().ok());
        if !token.is_some_and(|token| api.token.matches(token)) {
            return refuse("token", StatusCode::UNAUTHORIZED);
        }
        ready(Ok(Self(api.clone())))
    }
}

async fn status(caller: Authorized) -> impl Responder {
    let DeviceInfo { device_id, device_name, .. } = caller.device().info();
    let version = env!("CARGO_PKG_VERSION");
    Json(json!({"status": "running", "device_id": device_id, "device_name": device_name, "version": version}))
}

async fn initiate(caller: Authorized) -> Result<impl Responder> {
    let code = caller.device().pairing().initiate().await.map_err(refusal)?;
    Ok(Json(json!({"code": code, "expires_in_seconds": CODE_LIFETIME.as_secs()})))
}

async fn join(caller: Authorized, body: web::Payload) -> Result<impl Responder> {
    caller.device().pairing().request(read(body).await?).await.map(Json).map_err(refusal)
}

async fn pending(caller: Authorized) -> Result<impl Responder> {
    let request = caller.device().pairing().pending().await.map_err(refusal)?.as_ref().map(describe);
    Ok(Json(json!({"pending": request.is_some(), "request": request})))
}

async fn respond(caller: Authorized, body: web::Payload) -> Result<impl Responder> {
    #[derive(Deserialize)]
    struct Answer {
        accept: bool,
        public_key_fingerprint: Option<String>,
    }
    match read(body).await? {
        Answer { accept: true, public_key_fingerprint } => {
            done(caller.device().pairing().accept(public_key_fingerprint).await)
        }
        Answer { accept: false, .. } => done(caller.device().pairing().cancel().await),
    }
}

async fn cancel(caller: Authorized) -> Result<impl Responder> {
    done(caller.device().pairing().cancel().await)
}

async fn connect(caller: Authorized, body: web::Payload) -> Result<impl Responder> {
    #[derive(Deserialize)]
    struct Invitation {
        code: String,
        address: String,
    }
    let Invitation { code, address } = read(body).await?;
    caller.device().join(&address, &code).await.map(Json).map_err(refusal)
}

async fn device(caller: Authorized) -> Result<impl Responder> {
    let (device, progress) = (caller.device(), caller.device().progress());
    let mut report = describe(device.info());
    report["public_key"] = json!(device.info().public_key);
    report["addresses"] = json!(caller.0.node.endpoint().addresses());
    report["pairing_open"] = json!(device.pairing().is_open().await.map_err(refusal)?);
    report["events"] = json!(progress.events);
    report["clock"] = json!(progress.clock);
    report["frontier"] = json!(progress.frontier);
    Ok(Json(report))
}

async fn devices(caller: Authorized) -> impl Responder {
    Json(Value::from_iter(caller.device().pairings().into_iter().map(|pairing| {
        let mut report = describe(&pairing.device);
        report["public_key"] = json!(pairing.device.public_key);
        report["address"] = json!(pairing.address);
        report["connected"] = json!(caller.device().is_connected(&pairing.device));
        report
    })))
}

async fn remove_device(caller: Authorized, body: web::Payload) -> Result<impl Responder> {
    #[derive(Deserialize)]
    struct Removal {
        device_id: String,
    }
    done(caller.device().unpair(&read::<Removal>(body).await?.device_id).await.map(drop))
}

async fn state(caller: Authorized) -> Result<impl Responder> {
    caller.device().state().await.map(Json).map_err(refusal)
}

async fn tabs(caller: Authorized) -> Result<impl Responder> {
    caller.device().pending_tabs().await.map(Json).map_err(refusal)
}

async fn emit(caller: Authorized, body: web::Payload) -> Result<impl Responder> {
    caller.device().emit(read::<Vec<Event>>(body).await?).await.map(Json).map_err(refusal)
}

fn describe(DeviceInfo { device_id, device_name, public_key }: &DeviceInfo) -> Value {
    json!({"device_id": device_id, "device_name": device_name, "public_key_fingerprint": public_key.fingerprint()})
}

fn done(outcome: Result<(), Error>) -> Result<Json<Value>> {
    outcome.map(|()| Json(json!({"status": "ok"}))).map_err(refusal)
}

async fn read<T: DeserializeOwned>(body: web::Payload) -> Result<T> {
    let too_large = |_| refusal(Error::TooLarge { what: "the request", limit: MAX_MESSAGE_BYTES });
    serde_json::from_slice(&body.to_bytes_limited(MAX_MESSAGE_BYTES).await.map_err(too_large)??).map_err(
        |error| {
            failure(
                if error.is_data() { StatusCode::UNPROCESSABLE_ENTITY } else { StatusCode::BAD_REQUEST },
                &error,
            )
        },
    )
}

fn refusal(error: Error) -> actix_web::Error {
    let status = match error {
        Error::Storage(_) | Error::Stopped => StatusCode::SERVICE_UNAVAILABLE,
        Error::Unreachable(_) | Error::Refused(_) => StatusCode::BAD_GATEWAY,
        Error::TooLarge { .. } => StatusCode::PAYLOAD_TOO_LARGE,
        _ => StatusCode::UNPROCESSABLE_ENTITY,
    };
    failure(status, &error)
}

fn failure(status: StatusCode, error: &dyn std::error::Error) -> actix_web::Error {
    InternalError::from_response(
        "refused",
        HttpResponse::build(status).json(json!({"error": error.to_string()})),
    )
    .into()
}
