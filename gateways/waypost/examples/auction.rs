//! A durable protocol of your own. Clients connect to `/auction/LOT` and send bids as numbers. The
//! others hear each bid that beats the best, and the bidder hears `leading` or `outbid BEST`.
//!
//! `WAYPOST_*` variables configure it as they do `waypost serve`. With `WAYPOST_NATS` set, the same
//! code is sharded over a cluster and fails over.

use std::time::Duration;

use waypost::runtime::{Bytes, Endpoint, Entry, MemberId, Message, Room, RoomContext, RoomError, RoomKind};
use waypost::{Config, Node};

#[derive(Default)]
struct Auction {
    best: u64,
}

impl Room for Auction {
    fn handle_join(&mut self, cx: &mut RoomContext, bidder: MemberId, _: Bytes) {
        cx.admit(bidder, "");
        cx.send(bidder, format!("best {}", self.best));
    }

    fn handle_message(&mut self, cx: &mut RoomContext, bidder: MemberId, message: Message) {
        let Some(bid) = message.as_text().and_then(|text| text.trim().parse::<u64>().ok()) else {
            return cx.send(bidder, "a bid is a whole number");
        };
        if bid <= self.best {
            return cx.send(bidder, format!("outbid {}", self.best));
        }
        // Neither the bid nor the answer below leaves the room before the bid is stored.
        match cx.publish(bid.to_string(), "") {
            Ok(_) => {
                self.best = bid;
                cx.send(bidder, "leading");
            }
            Err(full) => cx.send(bidder, full.to_string()),
        }
    }

    /// After a restart or a failover, the log rebuilds the room.
    fn apply(&mut self, entry: &Entry) -> Result<(), RoomError> {
        self.best = str::from_utf8(entry.data())?.parse()?;
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let week = Duration::from_secs(7 * 24 * 3600);
    let node = Node::builder()
        .config(Config::load(None, std::env::vars(), |_| {})?)
        .room(RoomKind::new("auction", |_lot| Auction::default()).durable(week))
        .route("/auction", Endpoint::by_path("auction"))
        .start()
        .await?;
    println!("Listening on {}", node.url().unwrap_or_default());
    tokio::signal::ctrl_c().await?;
    node.shutdown().await;
    Ok(())
}
