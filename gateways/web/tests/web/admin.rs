//! The admin listener's guard.

use actix_web::web;
use waypost_testkit::http;
use waypost_web::admin::{AdminServer, AdminServing, AdminSettings};

use crate::support::Server;

fn serve(server: &Server, token: Option<&str>) -> (String, AdminServing) {
    let mut settings = AdminSettings::default();
    (settings.listen, settings.token) = (([127, 0, 0, 1], 0).into(), token.map(Into::into));
    let mut admin = AdminServer::bind(&settings).unwrap();
    admin.extend_api(|config| _ = config.route("/poke", web::post().to(async || "poked")));
    (admin.address().to_string(), admin.serve(&server.runtime).unwrap())
}

#[tokio::test]
async fn web_pages_cannot_use_the_api() {
    let server = Server::start();
    let (address, serving) = serve(&server, None);
    let own_origin = format!("http://{address}");
    for (headers, expected) in [
        (vec![], 200),
        (vec![("Origin", &*own_origin), ("Sec-Fetch-Site", "same-origin")], 200),
        (vec![("Origin", "http://evil.example")], 403),
        (vec![("Origin", "null")], 403),
        (vec![("Sec-Fetch-Site", "same-site")], 403),
        (vec![("Host", "evil.example:9901"), ("Origin", "http://evil.example:9901")], 403),
    ] {
        assert_eq!(http(&address, "POST /api/poke", &headers, "").await.0, expected, "{headers:?}");
    }
    serving.stop().await;
}

#[tokio::test]
async fn a_token_guards_all_but_the_health_checks_and_is_needed_off_loopback() {
    let server = Server::start();
    let (address, serving) = serve(&server, Some("sesame"));
    for (request, without_token) in
        [("GET /healthz", 200), ("GET /readyz", 200), ("GET /metrics", 401), ("POST /%61pi/poke", 401)]
    {
        assert_eq!(http(&address, request, &[("Authorization", "Bearer wrong")], "").await.0, without_token);
        assert_eq!(
            http(&address, request, &[("Authorization", "Bearer sesame"), ("Host", "node.example")], "")
                .await
                .0,
            200
        );
    }
    server.runtime.fail_readiness();
    assert_eq!(http(&address, "GET /readyz", &[], "").await, (503, "the node is draining\n".into()));
    serving.stop().await;

    let mut open = AdminSettings::default();
    open.listen = ([0, 0, 0, 0], 0).into();
    assert!(AdminServer::bind(&open).err().unwrap().to_string().contains("needs a token"));
}
