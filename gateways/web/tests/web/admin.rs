//! The admin listener: its guard, its API and the dashboard's files.

use std::sync::atomic::{AtomicUsize, Ordering};

use actix_web::web;
use futures::FutureExt;
use serde_json::Value;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use waypost_testkit::{Client, eventually, http, soon};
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

#[tokio::test]
async fn the_dashboards_files_are_open_and_nothing_behind_them_is() {
    let server = Server::start();
    let (address, serving) = serve(&server, Some("sesame"));
    let followed_link = [("Sec-Fetch-Site", "cross-site")];
    for request in ["GET /", "GET /dashboard/main.js"] {
        assert_eq!(http(&address, request, &followed_link, "").await.0, 200, "{request}");
    }
    let reads = ["node", "cluster", "supervision", "rooms", "drops"].map(|name| format!("GET /api/{name}"));
    let others = [
        "DELETE /api/connections/1",
        "DELETE /api/rooms?kind=echo&key=a",
        "POST /api/drain",
        "GET /dashboard/../api/node",
    ];
    for request in reads.iter().map(String::as_str).chain(others) {
        assert_eq!(http(&address, request, &[], "").await.0, 401, "{request}");
    }
    assert!(server.runtime.problems().is_empty());
    serving.stop().await;
}

#[tokio::test]
async fn rooms_are_ranked_and_a_member_can_be_closed() {
    let server = Server::start();
    let (address, serving) = serve(&server, None);
    let mut clients = Vec::new();
    for (room, messages) in [("quiet", 1), ("busiest", 5), ("busy", 3)] {
        let mut client = Client::connect(&format!("{}/{room}", server.url)).await;
        for _ in 0..messages {
            client.send("hello").await;
            client.text().await;
        }
        clients.push(client);
    }
    let get = async |path: &str| -> Vec<Value> {
        serde_json::from_str(&http(&address, &format!("GET /api/{path}"), &[], "").await.1).unwrap()
    };
    let rooms = get("rooms?limit=2").await;
    assert_eq!(
        rooms.iter().map(|room| room["key"].as_str().unwrap()).collect::<Vec<_>>(),
        ["busiest", "busy"]
    );

    let member = &rooms[0]["members"][0];
    let close = format!("DELETE /api/connections/{}", member["id"]);
    assert_eq!(http(&address, &close, &[], "").await.0, 204);
    assert_eq!(clients[1].rest().await.1, 1008);
    let drops = get("drops").await;
    assert_eq!(
        (&drops[0]["client"], &drops[0]["reason"]),
        (&member["address"], &"closed_by_operator".into())
    );
    clients[2].send("still here").await;
    assert_eq!(clients[2].text().await, "still here");

    for (request, expected) in [
        ("DELETE /api/connections/999999", 404),
        ("DELETE /api/connections/everybody", 404),
        ("DELETE /api/rooms?kind=echo&key=absent", 404),
        ("DELETE /api/rooms?kind=other&key=busy", 404),
        ("DELETE /api/rooms?kind=echo", 400),
        ("GET /api/rooms?limit=-1", 400),
        ("GET /api/rooms?limit=0", 200),
    ] {
        assert_eq!(http(&address, request, &[], "").await.0, expected, "{request}");
    }
    serving.stop().await;
}

#[tokio::test]
async fn a_drain_fails_readiness_and_is_left_for_the_host_to_find() {
    let server = Server::start();
    let (address, serving) = serve(&server, None);
    assert_eq!(http(&address, "GET /api/drain", &[], "").await.0, 405);
    assert!(serving.drain_requested().now_or_never().is_none());
    assert_eq!(http(&address, "POST /api/drain", &[], "").await.0, 202);
    assert_eq!(http(&address, "GET /readyz", &[], "").await.0, 503);
    soon("the request", serving.drain_requested()).await;
    serving.stop().await;
}

#[tokio::test]
async fn a_connection_past_the_limit_waits_for_a_place() {
    let server = Server::start();
    let (address, serving) = serve(&server, None);
    let connect = || std::net::TcpStream::connect(&address).unwrap();
    let mut idle: Vec<_> = (0..255).map(|_| connect()).collect();
    assert_eq!(http(&address, "GET /healthz", &[], "").await.0, 200);
    idle.push(connect());
    let mut late = Box::pin(http(&address, "GET /healthz", &[], ""));
    assert!(tokio::time::timeout(std::time::Duration::from_millis(100), &mut late).await.is_err());
    drop(idle);
    assert_eq!(late.await.0, 200);
    serving.stop().await;
}

#[tokio::test]
async fn the_257th_connection_waits_until_one_ends() {
    static ENTERED: AtomicUsize = AtomicUsize::new(0);
    static LEAVE: Semaphore = Semaphore::const_new(0);
    let (server, mut settings) = (Server::start(), AdminSettings::default());
    settings.listen = ([127, 0, 0, 1], 0).into();
    let mut admin = AdminServer::bind(&settings).unwrap();
    let hold = async || {
        ENTERED.fetch_add(1, Ordering::SeqCst);
        LEAVE.acquire().await.unwrap().forget();
        ENTERED.load(Ordering::SeqCst).to_string()
    };
    admin.extend_api(move |config| _ = config.route("/hold", web::post().to(hold)));
    let (address, serving) = (admin.address().to_string(), admin.serve(&server.runtime).unwrap());
    let entered = async |count| {
        eventually("requests", async || (ENTERED.load(Ordering::SeqCst) >= count).then_some(())).await
    };
    let mut requests = JoinSet::new();
    for count in 1..=257 {
        let address = address.clone();
        requests.spawn(async move { http(&address, "POST /api/hold", &[], "").await });
        if count == 256 {
            entered(256).await;
        }
    }
    // A round trip elsewhere gives the last request time to be taken, if it could be.
    Client::connect(&format!("ws://{}/echo/a", server.address)).await;
    LEAVE.add_permits(1);
    assert_eq!(soon("an answer", requests.join_next()).await.unwrap().unwrap(), (200, "256".into()));
    entered(257).await;
    LEAVE.add_permits(256);
    assert!(requests.join_all().await.iter().all(|(status, _)| *status == 200));
    serving.stop().await;
}
