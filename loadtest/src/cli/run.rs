//! A test from start to end.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::bail;
use tokio::signal::unix::{SignalKind, signal};
use waypost_loadtest::{Pace, Phase, Report, Scenario, Swarm, Workload};

use super::node::OwnNode;
use super::plan::Plan;
use super::progress::{Meter, say};
use super::reports::Outputs;
use super::search::Search;

/// The first signal ends the sending, and the report is still written. A second ends everything.
pub(super) async fn run(mut plan: Plan, outputs: &Outputs) -> anyhow::Result<bool> {
    outputs.check()?;
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let mut signal = async || tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} };
    let connect = async {
        plan.workloads.iter().filter(|workload| !workload.urls.is_empty()).for_each(warn_of_rate_limit);
        let node = OwnNode::start_for(&mut plan.workloads).await?;
        let mut meter = Meter::new("connecting", None);
        anyhow::Ok((
            Swarm::connect(plan.workloads.clone(), &plan.options, |now| meter.show(now)).await?,
            node,
        ))
    };
    let (mut swarm, node) = tokio::select! {
        connected = connect => connected?,
        () = signal() => bail!("interrupted"),
    };

    let (stop, is_stopped) = (swarm.stopper(), Arc::new(AtomicBool::new(false)));
    let report = {
        let mut measuring = pin!(measure(&mut swarm, &plan, &is_stopped));
        loop {
            tokio::select! {
                report = &mut measuring => break report?,
                () = signal() => match is_stopped.swap(true, Ordering::Relaxed) {
                    false => stop(),
                    true => bail!("interrupted"),
                },
            }
        }
    };
    let passed = outputs.write(&report);
    swarm.close().await;
    if let Some(node) = node {
        node.stop().await;
    }
    passed
}

async fn measure(swarm: &mut Swarm, plan: &Plan, is_stopped: &AtomicBool) -> anyhow::Result<Report> {
    let mut run = async |label: &str, phase: &Phase| {
        let mut meter = Meter::new(label, Some(phase.duration));
        let mut report = swarm.run(phase, |progress| meter.show(progress)).await?;
        report.judge_each(|position| &plan.thresholds[position]);
        let is_stopped = is_stopped.load(Ordering::Relaxed);
        report.failures.extend(is_stopped.then(|| "the run was interrupted".into()));
        anyhow::Ok((report, is_stopped))
    };
    if let Some(phase) = &plan.warm_up {
        let (report, is_stopped) = run("warming up", phase).await?;
        if is_stopped || (report.counts().errors() > 0 && !report.failures.is_empty()) {
            say("The warm-up failed, so the report is of the warm-up.");
            return Ok(report);
        }
    }
    let (mut report, mut is_stopped) = run("running", &plan.phase).await?;
    if !plan.is_search {
        return Ok(report);
    }

    let (mut search, mut phase, mut trials, mut best) =
        (Search::default(), plan.phase.clone(), Vec::new(), None);
    while !is_stopped {
        let (trial, passed) = (report.trial(), report.failures.is_empty());
        say(&trial.to_string());
        trials.push(trial);
        if passed {
            best = Some(report.clone());
        }
        let Some(scale) = search.next(phase.scale, passed) else { break };
        phase.scale = scale;
        (report, is_stopped) = run("searching", &phase).await?;
    }
    let mut best = best.unwrap_or(report);
    if is_stopped {
        best.failures = vec!["the search was interrupted".into()];
    }
    best.search = trials;
    Ok(best)
}

fn warn_of_rate_limit(workload: &Workload) {
    let senders = workload.rooms * workload.senders.unwrap_or(workload.peers);
    let is_gentle = matches!(workload.pace, Pace::Rate(rate) if rate / (senders as f64) < 50.0);
    if matches!(workload.scenario, Scenario::LocalBolt) && !is_gentle {
        say("A rendezvous usually closes a client that sends over 50 messages a second, as these may. \
             Add rooms or peers, or raise the server's localbolt.max_messages_per_second.");
    }
}
