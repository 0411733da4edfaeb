//! The WebRTC gateway of Waypost: ordered, reliable data channels on str0m. It holds no protocol rule.
//!
//! ```
//! use waypost_runtime::{ChannelSpec, Negotiate};
//! use waypost_webrtc::{WebRtc, WebRtcOptions};
//!
//! # #[tokio::main] async fn main() -> std::io::Result<()> {
//! let (webrtc, spec) = (WebRtc::new(WebRtcOptions::loopback()), ChannelSpec::new("chat", ""));
//! let (offer, caller) = webrtc.offer(spec).await?;
//! let (answer, callee) = webrtc.answer(spec, &offer).await?;
//! caller.handle_answer(&answer);
//!
//! caller.opened().await.unwrap();
//! caller.send("hello".into())?;
//! assert_eq!(callee.recv().await, Ok("hello".into()));
//! # Ok(()) }
//! ```

mod channel;
mod crypto;
mod driver;
#[cfg(feature = "__fuzz")]
#[doc(hidden)]
pub mod fuzz;
mod options;
mod sdp;
mod sockets;
mod stun;
mod window;

use std::io;
use std::sync::Arc;
use std::time::Instant;

use futures::future::BoxFuture;
use str0m::change::SdpOffer;
use str0m::channel::ChannelConfig;
use str0m::{Candidate, Rtc};
use waypost_runtime::{ChannelSpec, DataChannel, Negotiate};

use self::driver::Driver;
pub use self::options::WebRtcOptions;
use self::sdp::Description;
use self::sockets::Sockets;

/// The largest message, in bytes, that a channel takes or sends.
pub const MAX_MESSAGE_BYTES: usize = 262_144;

/// Makes data channels. Each has its own UDP sockets, certificate and task.
#[derive(Clone, Debug, Default)]
pub struct WebRtc(WebRtcOptions);

impl WebRtc {
    /// Opens nothing until a channel is asked for.
    pub fn new(options: WebRtcOptions) -> Self {
        Self(options)
    }

    /// A connection that knows all its local candidates.
    async fn prepare(&self, spec: ChannelSpec) -> io::Result<(Rtc, Sockets)> {
        let mut sockets = Sockets::bind(&self.0.addresses)?;
        let hosts = sockets.addresses().filter_map(|address| Candidate::host(address, "udp").ok());
        let mut candidates: Vec<_> = hosts.collect();
        if !spec.is_local_only {
            candidates.extend(stun::gather(&mut sockets, &self.0.stun_servers).await);
        }
        let mut rtc = Rtc::builder()
            .set_crypto_provider(Arc::new(crypto::PROVIDER))
            .set_dtls_cert(crypto::certificate()?)
            .clear_codecs()
            .set_sctp_max_message_size(MAX_MESSAGE_BYTES as u32)
            .set_sctp_max_buffered_amount(window::MAX_WINDOW + MAX_MESSAGE_BYTES)
            .build(Instant::now());
        for candidate in candidates {
            rtc.add_local_candidate(candidate);
        }
        Ok((rtc, sockets))
    }
}

impl Negotiate for WebRtc {
    fn offer(&self, spec: ChannelSpec) -> BoxFuture<'_, io::Result<(String, Arc<dyn DataChannel>)>> {
        Box::pin(async move {
            let (mut rtc, sockets) = self.prepare(spec).await?;
            let mut change = rtc.sdp_api();
            let (label, protocol) = (spec.label.into(), spec.protocol.into());
            change.add_channel_with_config(ChannelConfig { label, protocol, ..ChannelConfig::default() });
            let (offer, pending) = change.apply().expect("a first channel needs an offer");
            let driver = Driver::new(rtc, sockets, spec, &self.0).awaiting(pending);
            Ok((offer.to_sdp_string(), driver.start()))
        })
    }

    fn answer<'a>(
        &'a self,
        spec: ChannelSpec,
        offer: &'a str,
    ) -> BoxFuture<'a, io::Result<(String, Arc<dyn DataChannel>)>> {
        Box::pin(async move {
            let invalid =
                |problem| io::Error::new(io::ErrorKind::InvalidData, format!("the offer {problem}"));
            let remote = Description::parse(offer).map_err(invalid)?;
            let offer = SdpOffer::from_sdp_string(&remote.text).map_err(|_| invalid(sdp::NOT_SDP))?;
            let (mut rtc, sockets) = self.prepare(spec).await?;
            let answer = rtc.sdp_api().accept_offer(offer).map_err(|_| invalid(sdp::INCOMPLETE))?;
            let mut driver = Driver::new(rtc, sockets, spec, &self.0);
            driver.learn(&remote);
            Ok((answer.to_sdp_string(), driver.start()))
        })
    }
}
