//! `/api/peernet`, through which commands use a running node's trust list and sessions.

use std::sync::Arc;
use std::time::Duration;

use actix_web::error::InternalError;
use actix_web::http::StatusCode;
use actix_web::web::{self, Data, Json, JsonConfig, ServiceConfig};
use actix_web::{HttpResponse, Result};
use serde::Deserialize;
use serde_json::value::RawValue;
use waypost_peernet::{Error, PublicKey, Session, Term, TrustedPeer};

use super::Service;

pub(super) fn configure(routes: &mut ServiceConfig, service: Arc<Service>) {
    routes.service(
        web::scope("/peernet")
            .app_data(Data::from(service))
            .app_data(JsonConfig::default().limit(MAX_BODY))
            .route("/peers", web::get().to(peers))
            .route("/trust", web::post().to(trust))
            .route("/distrust", web::post().to(distrust))
            .route("/call", web::post().to(call))
            .route("/send", web::post().to(send)),
    );
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    key: PublicKey,
    label: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request {
    key: PublicKey,
    address: Option<String>,
    handle: String,
    args: Option<Box<RawValue>>,
    #[serde(default, with = "humantime_serde")]
    timeout: Option<Duration>,
}

async fn peers(service: Data<Service>) -> Result<Json<Vec<TrustedPeer>>> {
    Ok(Json(service.get().await.map_err(refusal)?.trusted()))
}

async fn trust(service: Data<Service>, entry: Json<Entry>) -> Result<Json<()>> {
    let peernet = service.get().await.map_err(refusal)?;
    peernet.trust(entry.key, entry.label.as_deref()).await.map(Json).map_err(refusal)
}

async fn distrust(service: Data<Service>, entry: Json<Entry>) -> Result<Json<bool>> {
    service.get().await.map_err(refusal)?.distrust(entry.key).await.map(Json).map_err(refusal)
}

async fn call(service: Data<Service>, request: Json<Request>) -> Result<HttpResponse> {
    let (session, args) = request.open(&service).await.map_err(refusal)?;
    let value = session.call(&request.handle, args).await.map_err(refusal)?;
    Ok(HttpResponse::Ok().content_type("application/json").body(value.to_json()))
}

async fn send(service: Data<Service>, request: Json<Request>) -> Result<Json<()>> {
    let (session, args) = request.open(&service).await.map_err(refusal)?;
    session.send(&request.handle, args).await.map_err(refusal)?;
    session.ping().await.map(|_| Json(())).map_err(refusal)
}

impl Request {
    async fn open(&self, service: &Service) -> Result<(Session, Term), Error> {
        let args = self.args.as_ref().map_or(Ok(Term::nil()), |args| Term::from_json(args.get()))?;
        let peernet = service.get().await?;
        let session = match &self.address {
            Some(address) => peernet.connect(self.key, address).await?,
            None => peernet.reach(self.key).await?,
        };
        Ok((session.with_timeout(self.timeout.unwrap_or(service.config.peernet.call_timeout)), args))
    }
}

fn refusal(error: Error) -> actix_web::Error {
    let status = match error {
        Error::Invalid(_) | Error::Term(_) | Error::TooLarge | Error::Untrusted(_) => StatusCode::BAD_REQUEST,
        Error::Timeout => StatusCode::GATEWAY_TIMEOUT,
        _ => StatusCode::BAD_GATEWAY,
    };
    InternalError::new(error, status).into()
}

/// JSON can take several times the bytes of the term that it describes.
const MAX_BODY: usize = 8 << 20;
