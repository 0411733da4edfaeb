//! `waypost bolt`: a LocalBolt peer in a terminal.

mod home;
mod receive;
mod send;
mod terminal;

use waypost::Config;
use waypost_localbolt::PeerCode;
use waypost_localbolt::peer::{Identity, PeerOptions};

use self::home::{Home, Rendezvous};
use super::webrtc::WebRtcFlags;
use super::{note, print_result};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the devices at a rendezvous
    Peers {
        #[command(flatten)]
        rendezvous: Rendezvous,
    },
    /// Send files to a device
    Send(send::Flags),
    /// Receive files from devices that ask
    Receive(receive::Flags),
    /// Drop the key that is pinned for a code, to pair with it afresh
    Forget {
        /// The device's code
        code: PeerCode,
    },
}

pub(crate) async fn run(command: Command, config: Config) -> anyhow::Result<()> {
    let home = Home::new(config)?;
    match command {
        Command::Peers { rendezvous } => list(&home, &rendezvous).await,
        Command::Send(flags) => send::run(&home, flags).await,
        Command::Receive(flags) => receive::run(&home, flags).await,
        Command::Forget { code } => {
            anyhow::ensure!(home.keyring.forget(code).await?, "no key is pinned for {code}");
            print_result(format_args!("Forgot the key of {code}"))
        }
    }
}

async fn list(home: &Home, rendezvous: &Rendezvous) -> anyhow::Result<()> {
    let mut options = PeerOptions::default();
    options.max_incoming_sessions = 0;
    let peer = home.start(rendezvous, &WebRtcFlags::default(), Identity::generate(), options).await?;
    let devices = peer.devices();
    if devices.is_empty() {
        note("No other device is at the rendezvous.");
    }
    devices.iter().try_for_each(|device| {
        let kind = device.device_type.map_or("unknown".into(), |kind| kind.to_string());
        print_result(format_args!("{:8} {:8} {kind:7} {}", device.code, device.scope, device.name))
    })
}
