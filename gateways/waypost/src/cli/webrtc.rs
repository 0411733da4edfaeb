//! The flags that the commands of both WebRTC peers share.

use std::net::IpAddr;
use std::time::Duration;

use waypost_webrtc::WebRtcOptions;

#[derive(Default, clap::Args)]
pub(super) struct WebRtcFlags {
    /// A local address for direct connections; may be repeated [default: those of every interface]
    #[arg(long, env = "WAYPOST_WEBRTC_BIND", value_delimiter = ',', value_name = "IP")]
    bind: Vec<IpAddr>,
    /// How long a connected peer may be silent before it counts as gone [default: 15s]
    #[arg(long, value_parser = humantime::parse_duration, value_name = "DURATION")]
    peer_timeout: Option<Duration>,
}

impl WebRtcFlags {
    pub(super) fn options(&self) -> WebRtcOptions {
        let mut options = WebRtcOptions::default();
        options.addresses.clone_from(&self.bind);
        options.silence_timeout = self.peer_timeout.unwrap_or(options.silence_timeout);
        options
    }
}
