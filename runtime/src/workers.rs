//! The threads that actors run on.
//!
//! Each worker is a single-threaded Tokio runtime, because a hop between threads costs more than
//! relaying a message. Supervisors and cluster heartbeats have a thread of their own, so that a
//! busy room cannot make a node look dead.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

pub(crate) struct Workers {
    pub(crate) control: Handle,
    handles: Vec<Handle>,
    turn: AtomicUsize,
    threads: Mutex<Vec<Thread>>,
}

impl Workers {
    pub(crate) fn start(count: usize) -> io::Result<Self> {
        let mut threads = Vec::new();
        let control = start_thread("waypost-control".into(), &mut threads)?;
        let handles = (0..count).map(|index| start_thread(format!("waypost-{index}"), &mut threads));
        let handles = handles.collect::<io::Result<_>>()?;
        Ok(Self { control, handles, turn: AtomicUsize::new(0), threads: Mutex::new(threads) })
    }

    pub(crate) fn current() -> Self {
        let control = Handle::current();
        Self { handles: vec![control.clone()], control, turn: AtomicUsize::new(0), threads: Mutex::default() }
    }

    pub(crate) fn for_affinity(&self, affinity: usize) -> &Handle {
        &self.handles[affinity % self.handles.len()]
    }

    pub(crate) fn next(&self) -> &Handle {
        self.for_affinity(self.turn.fetch_add(1, Ordering::Relaxed))
    }

    /// Drops every task. The returned threads end soon after.
    pub(crate) fn stop(&self) -> Vec<JoinHandle<()>> {
        self.threads.lock().drain(..).map(|thread| thread.handle).collect()
    }
}

struct Thread {
    handle: JoinHandle<()>,
    _running: oneshot::Sender<()>,
}

fn start_thread(name: String, threads: &mut Vec<Thread>) -> io::Result<Handle> {
    let (report, started) = mpsc::sync_channel(1);
    let (running, stopped) = oneshot::channel();
    let handle = thread::Builder::new().name(name.clone()).spawn(move || {
        let mut builder = Builder::new_current_thread();
        builder.enable_all().thread_name(format!("{name}-io")).max_blocking_threads(8);
        match builder.build_local(Default::default()) {
            Ok(runtime) => {
                let _ = report.send(Ok(runtime.handle().clone()));
                let _ = runtime.block_on(stopped);
            }
            Err(error) => drop(report.send(Err(error))),
        }
    })?;
    threads.push(Thread { handle, _running: running });
    started.recv().map_err(io::Error::other)?
}
