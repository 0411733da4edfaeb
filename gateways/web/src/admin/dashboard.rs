//! The dashboard's files, which are part of the binary. They hold no data, so they need no token.

use actix_web::HttpResponse;
use actix_web::web::{self, ServiceConfig};

pub(super) fn routes(config: &mut ServiceConfig) {
    for (path, media_type, text) in FILES {
        let serve = move || async move { HttpResponse::Ok().content_type(media_type).body(text) };
        config.route(path, web::get().to(serve));
    }
}

pub(super) fn has_file(path: &str) -> bool {
    FILES.iter().any(|(known, ..)| *known == path)
}

const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 9] = [
    ("/", "text/html; charset=utf-8", include_str!("dashboard/index.html")),
    ("/dashboard/style.css", "text/css; charset=utf-8", include_str!("dashboard/style.css")),
    ("/dashboard/icon.svg", "image/svg+xml", include_str!("dashboard/icon.svg")),
    ("/dashboard/api.js", SCRIPT, include_str!("dashboard/api.js")),
    ("/dashboard/charts.js", SCRIPT, include_str!("dashboard/charts.js")),
    ("/dashboard/dom.js", SCRIPT, include_str!("dashboard/dom.js")),
    ("/dashboard/main.js", SCRIPT, include_str!("dashboard/main.js")),
    ("/dashboard/metrics.js", SCRIPT, include_str!("dashboard/metrics.js")),
    ("/dashboard/panels.js", SCRIPT, include_str!("dashboard/panels.js")),
];
