//! Restart policy, backoff and budget.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::Instant;
use waypost_runtime::{Child, Restart, Runtime};

use crate::support::{pass, setup};

/// A task that ends with `outcome` after `lifetime`, and the times at which it started.
fn spawn(
    runtime: &Runtime,
    restart: Restart,
    lifetime: u64,
    outcome: Result<(), &'static str>,
) -> (Child<()>, Arc<Mutex<Vec<Instant>>>) {
    let starts = Arc::<Mutex<Vec<_>>>::default();
    let noted = starts.clone();
    let child = runtime.supervisor("test").spawn_task("worker", restart, move || {
        noted.lock().unwrap().push(Instant::now());
        async move {
            pass(Duration::from_secs(lifetime)).await;
            outcome
        }
    });
    (child, starts)
}

#[tokio::test(start_paused = true)]
async fn the_policy_decides_what_restarts() {
    let (runtime, _) = setup();
    for (restart, outcome, expected) in [
        (Restart::Always, Ok(()), 4),
        (Restart::OnFailure, Err("broken"), 4),
        (Restart::OnFailure, Ok(()), 1),
        (Restart::Never, Err("broken"), 1),
    ] {
        let (child, starts) = spawn(&runtime, restart, 30, outcome);
        pass(Duration::from_secs(100)).await;
        child.stop();
        pass(Duration::from_secs(100)).await;
        assert_eq!(starts.lock().unwrap().len(), expected, "{restart:?} {outcome:?}");
    }
    assert_eq!(runtime.supervisor("test").report()[0].running, 0);
    assert!(runtime.problems().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_child_that_spends_its_budget_stays_down_and_fails_readiness() {
    let (runtime, _) = setup();
    let ((_, failing), (_, healthy)) =
        (spawn(&runtime, Restart::Always, 0, Err("broken")), spawn(&runtime, Restart::Always, 1000, Ok(())));
    pass(Duration::from_secs(100)).await;

    let delays: Vec<_> =
        failing.lock().unwrap().windows(2).map(|pair| (pair[1] - pair[0]).as_millis()).collect();
    assert_eq!(delays.len(), 5);
    assert!(
        delays
            .iter()
            .zip([50, 100, 200, 400, 800])
            .all(|(delay, step)| (step / 2..=step + 2).contains(delay)),
        "{delays:?}"
    );
    assert_eq!(healthy.lock().unwrap().len(), 1);
    assert_eq!(runtime.problems(), ["the test worker keeps failing"]);
}
