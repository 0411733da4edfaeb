//! Keeps strangers, and web pages in the operator's own browser, out of the admin listener.

use std::net::IpAddr;

use actix_web::body::MessageBody;
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::error::{ErrorForbidden, ErrorUnauthorized};
use actix_web::middleware::Next;
use actix_web::web::Data;
use waypost_runtime::Secret;

use super::dashboard;
use crate::admission::bearer_token;

pub(super) struct Guard {
    pub(super) token: Option<Secret>,
}

pub(super) async fn check(
    guard: Data<Guard>,
    request: ServiceRequest,
    next: Next<impl MessageBody>,
) -> actix_web::Result<ServiceResponse<impl MessageBody>> {
    // Named by what is open, so that no spelling of a path can slip past the checks.
    if matches!(request.path(), "/healthz" | "/readyz") || dashboard::has_file(request.path()) {
        return next.call(request).await;
    }
    let header = |name: &str| request.headers().get(name).map(|value| value.to_str().unwrap_or("?"));
    let host = header("host").unwrap_or("localhost");
    let is_foreign = header("origin")
        .is_some_and(|origin| origin.split_once("://").is_none_or(|(_, site)| site != host))
        || header("sec-fetch-site").is_some_and(|site| !matches!(site, "same-origin" | "none"));
    if is_foreign {
        return Err(ErrorForbidden("other sites' pages may not use this API\n"));
    }
    match &guard.token {
        Some(token)
            if !header("authorization").and_then(bearer_token).is_some_and(|given| token.matches(given)) =>
        {
            Err(ErrorUnauthorized("send the admin token as `Authorization: Bearer TOKEN`\n"))
        }
        // A page can point a name of its own at loopback, and is then of the same origin.
        None if !is_literal_host(host) => {
            Err(ErrorForbidden("use localhost or an IP address, or set admin.token\n"))
        }
        _ => next.call(request).await,
    }
}

fn is_literal_host(host: &str) -> bool {
    let name = match host.strip_prefix('[') {
        Some(bracketed) => bracketed.split(']').next(),
        None => host.split(':').next(),
    };
    name.is_some_and(|name| name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok())
}
