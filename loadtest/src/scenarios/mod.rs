//! What a client of each protocol does.

#[cfg(feature = "webrtc")]
mod bolt;
#[cfg(feature = "lifeline")]
mod lifeline;
mod localbolt;
mod openfile;
#[cfg(feature = "peernet")]
mod peernet;
mod replay;
mod socket;
mod storm;
#[cfg(feature = "wolfpack")]
mod wolfpack;

use std::rc::Rc;

use futures::future::LocalBoxFuture;

use self::localbolt::Rendezvous;
use self::openfile::{Member, Traffic};
#[cfg(feature = "peernet")]
pub use self::peernet::peernet_keys;
use self::socket::Talker;
pub use self::socket::{Dialect, Inbox};
use crate::engine::Seat;
use crate::{Scenario, Workload};

/// An error says why, to the user.
type Step<'a> = LocalBoxFuture<'a, Result<(), String>>;

/// Plays all of a lane's clients.
pub(crate) trait Client {
    /// What a client does once, before it first joins. It must limit its own time.
    fn prepare<'a>(&'a self, _seat: &'a Seat) -> Step<'a> {
        Box::pin(async { Ok(()) })
    }

    /// Connects, calls [`Seat::joined`], and sends and receives until the seat says to leave.
    fn session<'a>(&'a self, seat: &'a Seat) -> Step<'a>;

    /// Undoes on the server what [`prepare`](Self::prepare) did, if there is time.
    fn finish<'a>(&'a self, _seat: &'a Seat) -> Step<'a> {
        Box::pin(async { Ok(()) })
    }
}

pub(crate) fn client(workload: &Workload) -> Result<Rc<dyn Client>, String> {
    let openfile = |traffic| Rc::new(Talker(move |seat: &Seat| Box::new(Member::new(seat, traffic)) as _));
    Ok(match workload.scenario.clone() {
        Scenario::LocalBolt => Rc::new(Talker(|seat: &Seat| Box::new(Rendezvous::new(seat.place())) as _)),
        #[cfg(feature = "webrtc")]
        Scenario::BoltTransfer => Rc::new(bolt::Pairs::new()?),
        Scenario::OpenFileOps => openfile(Traffic::Ops),
        Scenario::OpenFileBroadcast | Scenario::Idle => openfile(Traffic::Watermarks),
        Scenario::OpenFileSignal => openfile(Traffic::Offers),
        Scenario::OpenFileReplay => Rc::new(replay::LateJoiner),
        Scenario::ReconnectStorm => Rc::new(storm::Redialer),
        #[cfg(feature = "peernet")]
        Scenario::PeerNet => Rc::new(peernet::Callers::new()?),
        #[cfg(feature = "lifeline")]
        Scenario::Lifeline => Rc::new(lifeline::Correspondents::default()),
        #[cfg(feature = "wolfpack")]
        Scenario::Wolfpack => Rc::new(wolfpack::Pack::new()?),
        Scenario::Custom(custom) => Rc::new(Talker(move |seat: &Seat| custom.0(seat.place()))),
    })
}

/// The most files that one client has open.
pub(crate) fn descriptors(scenario: &Scenario) -> usize {
    match scenario {
        #[cfg(feature = "wolfpack")]
        Scenario::Wolfpack => 8,
        #[cfg(feature = "webrtc")]
        Scenario::BoltTransfer => 5,
        _ => 1,
    }
}

/// For protocols whose clients are actors. They run on the calling thread.
#[cfg(any(feature = "peernet", feature = "wolfpack", feature = "webrtc"))]
fn local_runtime() -> Result<waypost_runtime::Runtime, String> {
    let store = std::sync::Arc::new(waypost_runtime::store::MemoryStore::default());
    waypost_runtime::Runtime::builder().workers(0).start(store).map_err(|error| error.to_string())
}
