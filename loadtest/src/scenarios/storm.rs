//! Each message is an order to drop the connection without a goodbye, and join again.

use tokio::time::timeout;

use super::openfile::{Member, Traffic};
use super::socket::Socket;
use super::{Client, Step};
use crate::engine::Seat;

pub(super) struct Redialer;

impl Client for Redialer {
    fn session<'a>(&'a self, seat: &'a Seat) -> Step<'a> {
        Box::pin(async move {
            let join = || Socket::join(seat, Box::new(Member::new(seat, Traffic::Watermarks)));
            let mut socket = join().await?;
            loop {
                let order = tokio::select! {
                    order = seat.next() => order,
                    read = socket.read() => { read?; continue }
                };
                let Some(letter) = order else { break };
                drop(socket);
                socket =
                    timeout(seat.timeout(), join()).await.map_err(|_| "not admitted again in time")??;
                seat.completed(&letter);
            }
            socket.leave().await;
            Ok(())
        })
    }
}
