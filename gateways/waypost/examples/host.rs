//! An actix-web server that serves Waypost's routes below `/relay`, beside its own.
//!
//! `cargo run --example host -- DATA_DIR [ADDRESS]`

use actix_web::error::ErrorForbidden;
use actix_web::middleware::DefaultHeaders;
use actix_web::{App, HttpRequest, HttpServer, web};
use waypost::Node;
use waypost::runtime::Peer;
use waypost::web::Mount;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let data_dir = arguments.next().ok_or("usage: host DATA_DIR [ADDRESS]")?;
    let address = arguments.next().unwrap_or("127.0.0.1:8080".into());

    actix_web::rt::System::new().block_on(async {
        let node = Node::builder().data_dir(data_dir).start().await?;
        let mount = node.mount()?.admit(admit);
        let app = move || {
            App::new()
                .wrap(DefaultHeaders::new().add(("Server", "example host")))
                .route("/", web::get().to(async || "The host's own page\n"))
                .service(mount.at("/relay"))
        };
        let server = HttpServer::new(app).on_connect(Mount::on_connect).shutdown_timeout(1).bind(address)?;
        println!("Listening on ws://{}/relay", server.addrs()[0]);
        server.run().await?;
        node.shutdown().await;
        Ok(())
    })
}

/// Stands in for the host's own accounts: a banned user is refused, and a guest gets one session.
async fn admit(request: HttpRequest, mut peer: Peer) -> actix_web::Result<Peer> {
    match request.headers().get("x-user").map(|user| user.as_bytes()) {
        Some(b"banned") => return Err(ErrorForbidden("banned\n")),
        Some(b"guest") => peer.room_scope = Some("lobby".into()),
        _ => {}
    }
    Ok(peer)
}
