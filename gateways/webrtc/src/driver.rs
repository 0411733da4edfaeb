//! The task that owns one connection: it carries datagrams, messages and time to and from str0m.
//!
//! str0m acknowledges whatever it is fed, so it has no back-pressure of its own. While the inbox is
//! full we hold its DTLS datagrams back, which fills the sender's window, and keep answering ICE.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use str0m::change::{SdpAnswer, SdpPendingOffer};
use str0m::channel::{ChannelData, ChannelId, Reliability};
use str0m::net::{Protocol, Receive};
use str0m::{Event, Input, Output, Rtc, RtcError};
use waypost_runtime::{ChannelSpec, Close, DataChannel, Message};

use crate::WebRtcOptions;
use crate::channel::{Channel, MAX_CANDIDATES, Shared};
use crate::sdp::{self, Description};
use crate::sockets::{MAX_DATAGRAM_BYTES, Path, Sockets};
use crate::window::Window;

pub(crate) struct Driver {
    rtc: Rtc,
    sockets: Sockets,
    shared: Arc<Shared>,
    spec: ChannelSpec,
    pending_offer: Option<SdpPendingOffer>,
    channel: Option<ChannelId>,
    max_message_bytes: usize,
    remote_candidates: usize,
    held: VecDeque<(Path, Vec<u8>)>,
    window: Window,
    /// When str0m next wants the time.
    wake_at: Instant,
    /// When we give up: on connecting at first, then on hearing from the other side.
    give_up_at: Instant,
    close_by: Option<Instant>,
    silence_timeout: Duration,
}

/// An error is how the channel ended.
type Step = Result<(), Close>;

impl Driver {
    pub(crate) fn new(rtc: Rtc, sockets: Sockets, spec: ChannelSpec, options: &WebRtcOptions) -> Self {
        let now = Instant::now();
        Self {
            rtc,
            sockets,
            shared: Arc::default(),
            spec,
            pending_offer: None,
            channel: None,
            max_message_bytes: 0,
            remote_candidates: 0,
            held: VecDeque::new(),
            window: Window::default(),
            wake_at: now,
            give_up_at: now + options.connect_timeout.min(FOREVER),
            close_by: None,
            silence_timeout: options.silence_timeout.min(FOREVER),
        }
    }

    pub(crate) fn awaiting(mut self, offer: SdpPendingOffer) -> Self {
        self.pending_offer = Some(offer);
        self
    }

    pub(crate) fn learn(&mut self, remote: &Description) {
        self.max_message_bytes = remote.max_message_bytes;
        remote.candidates.iter().for_each(|line| self.add_candidate(line));
    }

    pub(crate) fn start(self) -> Arc<dyn DataChannel> {
        let (channel, mut driver) = (Channel(self.shared.clone()), Box::new(self));
        tokio::spawn(async move {
            let Err(close) = driver.run().await;
            if driver.rtc.is_connected() && driver.rtc.close().is_ok() {
                let _ = driver.pump().await;
            }
            driver.shared.with(|state| state.end = Some(close));
        });
        Arc::new(channel)
    }

    async fn run(&mut self) -> Result<Infallible, Close> {
        // ICE asks for no timer until it has been told the time once. An answerer would send no check before it
        // got one, and behind a NAT it gets none before it has sent one.
        self.tell_time(Instant::now()).await?;
        loop {
            self.turn().await?;
        }
    }

    async fn tell_time(&mut self, now: Instant) -> Step {
        self.rtc.handle_input(Input::Timeout(now)).map_err(broken)?;
        self.pump().await
    }

    async fn turn(&mut self) -> Step {
        self.take_signals()?;
        self.pump().await?;
        let has_more = self.read_datagrams().await?;
        self.write_messages().await?;
        let now = Instant::now();
        if self.wake_at <= now {
            self.tell_time(now).await?;
        }
        self.shared.state.send_modify(|_| {});
        self.check_deadlines(now)?;
        let deadline = self.wake_at.min(self.close_by.unwrap_or(self.give_up_at));
        if has_more || deadline <= now {
            tokio::task::yield_now().await;
            return Ok(());
        }
        tokio::select! {
            () = self.sockets.readable() => {}
            () = self.shared.attention.notified() => {}
            () = tokio::time::sleep_until(deadline.into()) => {}
        }
        Ok(())
    }

    fn take_signals(&mut self) -> Step {
        if let Some(answer) = self.shared.with(|state| state.answer.take())
            && let Some(offer) = self.pending_offer.take()
        {
            let invalid = |problem| Close::received(Close::POLICY, format!("the answer {problem}"));
            let remote = Description::parse(&answer).map_err(invalid)?;
            let answer = SdpAnswer::from_sdp_string(&remote.text).map_err(|_| invalid(sdp::NOT_SDP))?;
            self.rtc.sdp_api().accept_answer(offer, answer).map_err(|_| invalid(sdp::INCOMPLETE))?;
            self.learn(&remote);
        }
        // Candidates that overtook the answer wait for it.
        if self.pending_offer.is_none() {
            let lines = self.shared.with(|state| std::mem::take(&mut state.candidates));
            lines.iter().for_each(|line| self.add_candidate(line));
        }
        Ok(())
    }

    fn add_candidate(&mut self, line: &str) {
        if self.remote_candidates < MAX_CANDIDATES
            && let Some(candidate) = sdp::usable_candidate(line, self.spec)
        {
            self.remote_candidates += 1;
            self.rtc.add_remote_candidate(candidate);
        }
    }

    /// Returns whether it stopped for fairness, with more to read.
    async fn read_datagrams(&mut self) -> Result<bool, Close> {
        let mut buffer = [0; MAX_DATAGRAM_BYTES];
        for _ in 0..DATAGRAMS_PER_TURN {
            let is_full = self.shared.state.borrow().is_inbox_full();
            if !is_full && let Some((path, datagram)) = self.held.pop_front() {
                self.feed(path, &datagram).await?;
                continue;
            }
            let Some((path, length)) = self.sockets.try_receive(&mut buffer) else { return Ok(false) };
            // The first byte tells the protocols apart (RFC 7983). Media has no business here.
            match &buffer[..length] {
                [20..=63, ..] if is_full && self.held.len() >= MAX_HELD_DATAGRAMS => {}
                dtls @ [20..=63, ..] if is_full => self.held.push_back((path, dtls.to_vec())),
                datagram @ [0..=1 | 20..=63, ..] => self.feed(path, datagram).await?,
                _ => {}
            }
        }
        Ok(true)
    }

    async fn feed(&mut self, path: Path, datagram: &[u8]) -> Step {
        let Ok(receive) = Receive::new(Protocol::Udp, path.remote, path.local, datagram) else {
            return Ok(());
        };
        let now = Instant::now();
        let input = Input::Receive(now, receive);
        if !self.rtc.accepts(&input) {
            return Ok(());
        }
        self.window.handle_received(datagram, now);
        // A source address is easily forged, so a bad datagram must not end the connection.
        match self.rtc.handle_input(input) {
            Ok(()) if self.channel.is_some() => self.give_up_at = now + self.silence_timeout,
            Ok(()) => {}
            Err(error) => tracing::debug!(%error, "dropped a datagram"),
        }
        self.pump().await
    }

    async fn write_messages(&mut self) -> Step {
        while let Some(mut channel) = self.channel.and_then(|id| self.rtc.channel(id)) {
            let buffered = channel.buffered_amount();
            let next = self.shared.with(|state| {
                let next = if buffered < self.window.bytes() { state.outbox.pop() } else { None };
                state.is_in_flight = buffered > 0 || next.is_some();
                next
            });
            let Some(message) = next else { break };
            if !channel.write(message.as_text().is_none(), message.as_bytes()).map_err(broken)? {
                return Err(Close::new(Close::INTERNAL, "the send buffer refused a message"));
            }
            self.pump().await?;
        }
        Ok(())
    }

    fn check_deadlines(&mut self, now: Instant) -> Step {
        let (is_closing, is_drained) = self.shared.with(|state| (state.is_closing, state.is_drained()));
        if is_closing && (is_drained || *self.close_by.get_or_insert(now + CLOSE_GRACE) <= now) {
            return Err(Close::new(Close::NORMAL, "the channel was closed"));
        }
        match self.channel {
            _ if now < self.give_up_at => Ok(()),
            Some(_) => Err(Close::new(Close::DROPPED, "the other side stopped answering")),
            None => Err(Close::new(Close::DROPPED, "no direct path to the other side was found")),
        }
    }

    /// Empties str0m's outputs, as it requires after every change.
    async fn pump(&mut self) -> Step {
        loop {
            match self.rtc.poll_output().map_err(broken)? {
                Output::Transmit(datagram) => {
                    let path = Path { local: datagram.source, remote: datagram.destination };
                    self.window.handle_sent(&datagram.contents, Instant::now);
                    self.sockets.send(path, &datagram.contents).await;
                }
                Output::Event(event) => self.handle_event(event)?,
                Output::Timeout(wake_at) => {
                    self.wake_at = wake_at;
                    return Ok(());
                }
            }
        }
    }

    fn handle_event(&mut self, event: Event) -> Step {
        match event {
            Event::ChannelOpen(id, label) if self.channel.is_none() && label == self.spec.label => {
                let config = self.rtc.channel(id).and_then(|channel| channel.config().cloned());
                if config.is_some_and(|config| !config.ordered || config.reliability != Reliability::Reliable)
                {
                    return Err(Close::new(Close::POLICY, "the channel is not ordered and reliable"));
                }
                self.channel = Some(id);
                self.give_up_at = Instant::now() + self.silence_timeout;
                self.shared.with(|state| state.max_message_bytes = Some(self.max_message_bytes));
            }
            Event::ChannelData(ChannelData { id, binary, data }) if self.channel == Some(id) => {
                let not_text = |_| Close::new(Close::POLICY, "a text message was not UTF-8");
                let message: Message =
                    if binary { data.into() } else { String::from_utf8(data).map_err(not_text)?.into() };
                self.shared.with(|state| (!state.is_closing).then(|| state.inbox.push(message)));
            }
            Event::ChannelClose(id) if self.channel != Some(id) => {}
            Event::ChannelClose(_) | Event::Closed => {
                return Err(Close::new(Close::NORMAL, "the other side closed the channel"));
            }
            _ => {}
        }
        Ok(())
    }
}

/// Also runs after a panic in the stack, which so costs one channel.
impl Drop for Driver {
    fn drop(&mut self) {
        self.shared.state.send_modify(|state| {
            state.end.get_or_insert(Close::new(Close::INTERNAL, "the connection's task ended"));
        });
    }
}

fn broken(error: RtcError) -> Close {
    Close::received(Close::DROPPED, error.to_string())
}

/// Twice SCTP's receive window, so only a sender that ignores it loses any.
const MAX_HELD_DATAGRAMS: usize = 2048;
const DATAGRAMS_PER_TURN: usize = 128;
const CLOSE_GRACE: Duration = Duration::from_secs(5);
const FOREVER: Duration = Duration::from_secs(365 * 24 * 3600);
