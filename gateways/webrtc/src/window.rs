//! How much to keep in flight.
//!
//! sctp-proto walks every unacknowledged chunk for each datagram that it sends or receives, so a
//! window larger than the path needs costs most of a sender's CPU. ICE's checks time the path.

use std::time::{Duration, Instant};

use crate::stun::{BINDING_REQUEST, BINDING_SUCCESS, Token, split_header};

#[derive(Default)]
pub(crate) struct Window {
    /// The latest checks, by transaction id.
    checks: [Option<(Token, Instant)>; 4],
    shortest_round_trip: Option<Duration>,
}

impl Window {
    pub(crate) fn bytes(&self) -> usize {
        let needed = |round_trip: Duration| (round_trip.as_secs_f64() * BYTES_PER_SECOND) as usize;
        self.shortest_round_trip.map_or(MAX_WINDOW, needed).clamp(MIN_WINDOW, MAX_WINDOW)
    }

    pub(crate) fn handle_sent(&mut self, datagram: &[u8], now: impl FnOnce() -> Instant) {
        if let Some((id, _)) = split_header(datagram, BINDING_REQUEST) {
            self.checks.rotate_right(1);
            self.checks[0] = Some((id, now()));
        }
    }

    pub(crate) fn handle_received(&mut self, datagram: &[u8], now: Instant) {
        let Some((id, _)) = split_header(datagram, BINDING_SUCCESS) else { return };
        // The oldest, as a check that was sent again keeps its id.
        if let Some((_, sent)) = self.checks.iter().flatten().rfind(|(known, _)| *known == id) {
            self.shortest_round_trip = self.shortest_round_trip.into_iter().chain([now - *sent]).min();
        }
    }
}

pub(crate) const MAX_WINDOW: usize = 512 << 10;
const MIN_WINDOW: usize = 48 << 10;
/// About what one core can send.
const BYTES_PER_SECOND: f64 = 32e6;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_follows_the_shortest_answered_check() {
        let (mut window, start) = (Window::default(), Instant::now());
        let packet = |kind: [u8; 2], id: u8| [&kind[..], &[0; 6], &[id; 12]].concat();
        let mut check = |id, answered, millis| {
            window.handle_sent(&packet(BINDING_REQUEST, id), || start);
            window.handle_received(&packet(BINDING_SUCCESS, answered), start + Duration::from_millis(millis));
            window.bytes()
        };
        let sizes = [check(1, 9, 0), check(2, 2, 100), check(3, 3, 8), check(4, 4, 50), check(5, 5, 0)];
        assert_eq!(sizes, [MAX_WINDOW, MAX_WINDOW, 256_000, 256_000, MIN_WINDOW]);
    }
}
