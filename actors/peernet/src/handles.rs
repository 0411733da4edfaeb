//! Named handlers, their access checks, and the bounded set of them that one peer has running.

use std::collections::{HashMap, HashSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures::{FutureExt, future::BoxFuture};
use parking_lot::RwLock;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use crate::envelope::{Failure, Request, WINDOW};
use crate::{Options, PublicKey, Term};

/// Which trusted peers may use a handle. The others get `forbidden`.
#[derive(Clone)]
pub struct Access(Arc<dyn Fn(&PublicKey) -> bool + Send + Sync>);

impl Access {
    /// Every trusted peer.
    pub fn trusted() -> Self {
        Self::when(|_| true)
    }

    /// Only these peers.
    pub fn only(keys: impl IntoIterator<Item = PublicKey>) -> Self {
        let keys: HashSet<_> = keys.into_iter().collect();
        Self::when(move |key| keys.contains(key))
    }

    /// The peers that `check` accepts. It runs before each call and must not block.
    pub fn when(check: impl Fn(&PublicKey) -> bool + Send + Sync + 'static) -> Self {
        Self(Arc::new(check))
    }
}

impl std::fmt::Debug for Access {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Access").finish_non_exhaustive()
    }
}

pub(crate) type Handler = Box<dyn Fn(PublicKey, Term) -> BoxFuture<'static, Term> + Send + Sync>;

/// A node's handles.
pub(crate) struct Handles {
    by_name: RwLock<HashMap<String, Arc<(Access, Handler)>>>,
    /// Handlers outlive their session, so reconnecting must not be a way around the limit for one peer.
    capacity: Arc<Semaphore>,
}

impl Handles {
    pub(crate) fn new() -> Self {
        Self { by_name: RwLock::default(), capacity: Arc::new(Semaphore::new(NODE_CAPACITY)) }
    }

    pub(crate) fn insert(&self, name: &str, access: Access, handler: Handler) {
        self.by_name.write().insert(name.to_owned(), Arc::new((access, handler)));
    }

    pub(crate) fn remove(&self, name: &str) -> bool {
        self.by_name.write().remove(name).is_some()
    }

    pub(crate) fn clear(&self) {
        self.by_name.write().clear();
    }

    fn begin(&self, caller: PublicKey, name: &Term, args: Term) -> Result<BoxFuture<'static, Term>, Failure> {
        let handle = name.as_atom().and_then(|name| self.by_name.read().get(&*name).cloned());
        let (access, handler) = &*handle.ok_or(Failure::NoSuchHandle)?;
        if access.0(&caller) { Ok(handler(caller, args)) } else { Err(Failure::Forbidden) }
    }
}

/// How a request ended. A `send` has no id.
pub(crate) struct Finished {
    pub(crate) id: Option<Term>,
    pub(crate) outcome: Result<Term, Failure>,
}

/// One peer's handlers that have not yet been answered for.
#[derive(Default)]
pub(crate) struct Running {
    tasks: JoinSet<(Finished, usize)>,
    weight: usize,
}

impl Running {
    pub(crate) fn has_room(&self, options: &Options) -> bool {
        self.tasks.len() < options.max_calls_per_peer
            && self.weight < (4 * WINDOW).max(options.max_calls_per_peer * (WINDOW / 1024))
    }

    /// Runs the handler up to its first wait, so requests start in order and a quick one needs no task.
    pub(crate) fn start(
        &mut self,
        handles: &Handles,
        options: &Options,
        caller: PublicKey,
        request: Request,
    ) -> Option<Finished> {
        let weight = request.weight();
        let Request { id, handle, args } = request;
        let Ok(permit) = handles.capacity.clone().try_acquire_many_owned(weight as u32) else {
            return Some(Finished { id, outcome: Err(Failure::Busy) });
        };
        let first_poll = catch_unwind(AssertUnwindSafe(|| {
            let mut handler = handles.begin(caller, &handle, args)?;
            Ok((handler.poll_unpin(&mut Context::from_waker(Waker::noop())), handler))
        }));
        let handler = match first_poll.unwrap_or(Err(Failure::Panic)) {
            Ok((Poll::Pending, handler)) => handler,
            Ok((Poll::Ready(value), _)) => return Some(Finished { id, outcome: Ok(value) }),
            Err(failure) => return Some(Finished { id, outcome: Err(failure) }),
        };
        let handler = AssertUnwindSafe(tokio::time::timeout(options.handler_timeout, handler)).catch_unwind();
        self.weight += weight;
        self.tasks.spawn(async move {
            let outcome = match handler.await {
                Ok(in_time) => in_time.map_err(|_| Failure::HandlerTimeout),
                Err(_) => Err(Failure::Panic),
            };
            drop(permit);
            (Finished { id, outcome }, weight)
        });
        None
    }

    /// Pending when nothing is running, too.
    pub(crate) fn poll_finished(&mut self, cx: &mut Context<'_>) -> Poll<Finished> {
        loop {
            match self.tasks.poll_join_next(cx) {
                Poll::Ready(Some(Ok((finished, weight)))) => {
                    self.weight -= weight;
                    return Poll::Ready(finished);
                }
                // Cancelled by the runtime's shutdown.
                Poll::Ready(Some(Err(_))) => {}
                Poll::Ready(None) | Poll::Pending => return Poll::Pending,
            }
        }
    }
}

/// A `send` followed by a hang-up must still run to its end.
impl Drop for Running {
    fn drop(&mut self) {
        self.tasks.detach_all();
    }
}

/// The weight of all running handlers: 512 MiB of arguments, or 131,072 small calls.
const NODE_CAPACITY: usize = 128 * WINDOW;

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_node_runs_handlers_for_512_mib_of_arguments_or_131_072_calls_whoever_calls() {
        for (args, limit) in [(Term::binary(vec![0; (512 << 10) - 5]), 1024), (Term::nil(), 131_072)] {
            let handles = Handles::new();
            handles.insert("held", Access::trusted(), Box::new(|_, _| futures::future::pending().boxed()));
            let start = |_| {
                let request = Request { id: None, handle: Term::known_atom("held"), args: args.clone() };
                Running::default().start(&handles, &Options::default(), [0; 32].into(), request)
            };
            let first_refusal =
                (0..=limit).map(start).enumerate().find_map(|(index, done)| Some((index, done?.outcome)));
            assert_eq!(first_refusal, Some((limit, Err(Failure::Busy))));
        }
    }
}
