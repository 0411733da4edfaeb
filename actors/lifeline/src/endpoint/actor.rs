//! The actor that runs an endpoint's operations one at a time, and answers each once it is stored.

use std::sync::Arc;
use std::time::Duration;

use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::sync::{Semaphore, oneshot};
use waypost_runtime::store::{Kv, StoreError};
use waypost_runtime::{Child, Env, Restart, Runtime};

use super::{EndpointOptions, Machine};
use crate::{Error, Identity, PROTOCOL};

/// ractor's mailbox has no bound of its own.
const MAX_WAITING: usize = 64;
const PRUNE_EVERY: Duration = Duration::from_secs(60 * 60);

type Job = Box<dyn FnOnce(&mut Machine, u64) -> Answer + Send>;
type Answer = Box<dyn FnOnce(Result<(), StoreError>) + Send>;

enum Mail {
    Run(Job),
    Prune,
}

/// Stops the actor when dropped.
pub(super) struct Handle {
    child: Child<Mail>,
    credits: Arc<Semaphore>,
}

impl Handle {
    pub(super) fn start(runtime: &Runtime, kv: Kv, identity: Identity, options: EndpointOptions) -> Self {
        let env = runtime.env();
        let make = move || (EndpointActor(env), Machine::new(kv.clone(), identity.clone(), options.clone()));
        let child = runtime.supervisor(PROTOCOL).spawn("endpoint", Restart::OnFailure, make);
        Self { child, credits: Arc::new(Semaphore::new(MAX_WAITING)) }
    }

    /// Runs `operation` with the time. If it fails, nothing that it wrote is kept.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        operation: impl FnOnce(&mut Machine, u64) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let credit = self.credits.clone().acquire_owned().await.map_err(|_| Error::Stopped)?;
        let (reply, outcome) = oneshot::channel();
        let job = move |machine: &mut Machine, now| -> Answer {
            let result = machine.attempt(|machine| operation(machine, now));
            Box::new(move |stored| drop((reply.send(stored.map_err(Error::from).and(result)), credit)))
        };
        self.child.actor().cast(Mail::Run(Box::new(job))).map_err(|_| Error::Stopped)?;
        outcome.await.unwrap_or(Err(Error::Stopped))
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.child.stop();
    }
}

struct EndpointActor(Env);

impl EndpointActor {
    async fn prune(&self, myself: &ActorRef<Mail>, machine: &mut Machine) {
        let mut more = Ok(true);
        while matches!(more, Ok(true)) {
            more = machine.attempt(|machine| machine.prune(self.0.unix_millis()));
            more = machine.commit().await.map_err(Error::from).and(more);
        }
        if let Err(error) = more {
            tracing::warn!(%error, "could not prune the Lifeline replay guard");
        }
        myself.send_after(PRUNE_EVERY, || Mail::Prune);
    }
}

impl Actor for EndpointActor {
    type Msg = Mail;
    type State = Machine;
    type Arguments = Machine;

    /// Prunes before any other work, as a command's endpoint lives for only one operation.
    async fn pre_start(
        &self,
        myself: ActorRef<Mail>,
        mut machine: Machine,
    ) -> Result<Machine, ActorProcessingErr> {
        self.prune(&myself, &mut machine).await;
        Ok(machine)
    }

    async fn handle(
        &self,
        myself: ActorRef<Mail>,
        mail: Mail,
        machine: &mut Machine,
    ) -> Result<(), ActorProcessingErr> {
        match mail {
            Mail::Run(job) => {
                let answer = job(machine, self.0.unix_millis());
                answer(machine.commit().await);
            }
            Mail::Prune => self.prune(&myself, machine).await,
        }
        Ok(())
    }
}
