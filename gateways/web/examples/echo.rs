//! An echo room on the real gateway, for WebSocket test suites.

use std::sync::Arc;

use waypost_runtime::store::MemoryStore;
use waypost_runtime::{Endpoint, MemberId, Message, Room, RoomContext, RoomKind, Runtime};
use waypost_web::{Routes, WebServer, WebSettings};

struct Echo;

impl Room for Echo {
    fn handle_message(&mut self, cx: &mut RoomContext, sender: MemberId, message: Message) {
        cx.send(sender, message);
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> std::io::Result<()> {
    let runtime =
        Runtime::builder().room(RoomKind::new("echo", |_| Echo)).start(Arc::new(MemoryStore::default()))?;
    let mut routes = Routes::default();
    routes.add("/", Endpoint::by_path("echo").with_max_message_bytes(16 << 20));
    let server = WebServer::bind(([127, 0, 0, 1], 0).into(), &WebSettings::default())?;
    println!("Listening on {}", server.url());
    let _serving = server.serve(&runtime, routes)?;
    tokio::signal::ctrl_c().await
}
