//! A generator thread, and how it is told what to do.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures::future::join_all;
use rustix::time::{ClockId, clock_gettime};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::{JoinSet, LocalSet};

use super::lane::Lane;
use super::pacer::Pacer;
use super::{Seat, Setup};
use crate::{Phase, scenarios};

/// Dropping it makes the thread's clients leave.
pub(crate) struct Generator {
    orders: mpsc::Sender<(Order, oneshot::Sender<f64>)>,
    ended: oneshot::Receiver<()>,
}

#[derive(Clone)]
pub(crate) struct Order {
    pub(crate) phase: Phase,
    pub(crate) start: Instant,
    pub(crate) stop: Arc<AtomicBool>,
}

impl Generator {
    /// Starts a thread whose clients join at once, as fast as `door` lets them.
    pub(crate) fn start(setups: Vec<Setup>, door: Arc<Semaphore>) -> io::Result<Self> {
        let ((orders, inbox), (is_running, ended)) = (mpsc::channel(1), oneshot::channel());
        let thread = std::thread::Builder::new().name("generator".into());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        thread.spawn(move || {
            LocalSet::new().block_on(&runtime, serve(setups, door, inbox));
            runtime.shutdown_background();
            drop::<oneshot::Sender<()>>(is_running);
        })?;
        Ok(Self { orders, ended })
    }

    /// Returns the share of the time that the thread wanted a core, or `None` if it has died.
    pub(crate) async fn run(&self, order: Order) -> Option<f64> {
        let (done, busy) = oneshot::channel();
        self.orders.send((order, done)).await.ok()?;
        busy.await.ok()
    }

    pub(crate) fn has_died(&self) -> bool {
        self.orders.is_closed()
    }

    pub(crate) async fn close(self) {
        drop(self.orders);
        let _ = self.ended.await;
    }
}

impl Order {
    pub(super) fn is_stopped(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }
}

async fn serve(
    setups: Vec<Setup>,
    door: Arc<Semaphore>,
    mut orders: mpsc::Receiver<(Order, oneshot::Sender<f64>)>,
) {
    let lanes: Vec<_> = setups.into_iter().map(|setup| Rc::new(Lane::new(setup))).collect();
    let seats = |lane: &Lane| {
        let peers = lane.setup.workload.peers;
        (0..lane.rooms.len()).flat_map(move |room| (0..peers).map(move |peer| (room, peer)))
    };
    let mut clients = JoinSet::new();
    for lane in &lanes {
        match scenarios::client(&lane.setup.workload) {
            Ok(client) => seats(lane).for_each(|(room, peer)| {
                clients.spawn_local(Seat::new(lane.clone(), room, peer).attend(client.clone(), door.clone()));
            }),
            Err(reason) => lane.setup.tally.lock().refusal = Some(reason),
        }
    }

    let obey = async {
        while let Some((order, done)) = orders.recv().await {
            let before = busy_time();
            join_all(lanes.iter().map(|lane| Pacer::run(lane, &order))).await;
            let _ = done.send((busy_time() - before).div_duration_f64(order.start.elapsed()).min(1.0));
        }
    };
    // A client that has panicked would make every figure wrong.
    let panicked = async {
        while let Some(outcome) = clients.join_next().await {
            if outcome.is_err() {
                return;
            }
        }
        std::future::pending().await
    };
    tokio::select! { () = obey => {}, () = panicked => return }

    door.close();
    for lane in &lanes {
        lane.is_closing.set(true);
        seats(lane).for_each(|(room, peer)| lane.update(room, |ledger, _| ledger.ask_to_leave(peer)));
    }
    let _ = tokio::time::timeout(TIME_TO_LEAVE, clients.join_all()).await;
}

/// How long this thread has run and, where the system says, waited for a core.
fn busy_time() -> Duration {
    let scheduled = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap_or_default();
    let waited = scheduled.split(' ').nth(1).and_then(|nanos| nanos.parse().ok()).unwrap_or(0);
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
        + Duration::from_nanos(waited)
}

const TIME_TO_LEAVE: Duration = Duration::from_secs(3);
