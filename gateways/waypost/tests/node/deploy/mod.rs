//! The files in `deploy/`.

mod interop;
mod stack;

use std::collections::BTreeSet;

use waypost_testkit::{Nats, workspace};

use crate::WAYPOST;
use crate::dashboard::{cause_a_restart, embedded};
use crate::support::join;

fn read(path: &str) -> String {
    std::fs::read_to_string(workspace().join(path)).unwrap()
}

/// The `WAYPOST_*` variables that a YAML file sets.
fn variables(yaml: &str) -> Vec<(&str, &str)> {
    let pairs = yaml.lines().filter_map(|line| line.trim().split_once(": "));
    pairs.filter(|(name, _)| name.starts_with("WAYPOST_")).collect()
}

fn metrics_named_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("waypost_")).collect()
}

#[tokio::test]
async fn the_alerts_and_grafana_name_only_metrics_that_exist_and_the_manual_names_all() {
    let nats = Nats::start().await;
    nats.init(WAYPOST);
    let node = embedded(&nats).start().await.unwrap();
    let (mut client, _) = join(node.url().unwrap(), "s", "a").await;
    let room = &node.runtime().busiest_rooms(usize::MAX).into_iter().find(|room| room.key == "s").unwrap();
    assert!(node.runtime().disconnect(room.members[0].id));
    client.rest().await;
    drop(client);
    cause_a_restart(&node).await;

    let page = node.runtime().render_metrics();
    let samples = page.lines().filter(|line| !line.starts_with('#'));
    let exported: BTreeSet<_> = samples.flat_map(metrics_named_in).collect();
    for file in ["deploy/prometheus/alerts.yml", "deploy/grafana/waypost.json"] {
        let text = read(file);
        let named = metrics_named_in(&text);
        assert!(!named.is_empty() && named.is_subset(&exported), "{file}: {:?}", named.difference(&exported));
    }
    let manual = read("docs/monitoring.md");
    for name in exported {
        let family = name.find("_seconds_").map_or(name, |start| &name[..start + "_seconds".len()]);
        assert!(manual.contains(&format!("`{family}`")), "docs/monitoring.md lacks {family}");
    }
    node.shutdown().await;
}

#[test]
fn the_settings_load_and_leave_time_to_drain() {
    for (file, grace_period) in [
        ("deploy/compose/node.yaml", "stop_grace_period: "),
        ("deploy/compose/cluster.yaml", "stop_grace_period: "),
        ("deploy/kubernetes/waypost.yaml", "terminationGracePeriodSeconds: "),
        ("deploy/systemd/waypost.service", "TimeoutStopSec="),
    ] {
        let text = read(file);
        let toml = file.contains("systemd").then(|| workspace().join("deploy/systemd/waypost.toml"));
        let settings = variables(&text).into_iter().chain([("WAYPOST_ADMIN_TOKEN", "secret")]);
        let settings = settings.map(|(name, value)| (name.to_owned(), value.to_owned()));
        let drain = waypost::Config::load(toml.as_deref(), settings, |_| {}).unwrap().drain;

        let seconds = text.split_once(grace_period).unwrap().1.lines().next().unwrap().trim_end_matches('s');
        assert!((drain.delay + drain.timeout).as_secs() < seconds.parse().unwrap(), "{file}");
    }
}

#[test]
fn kubernetes_has_the_nats_settings_that_are_tested() {
    let tested = read("deploy/nats/nats.conf");
    let indent = |line: &str| format!("    {line}").trim_end().to_owned() + "\n";
    assert!(read("deploy/kubernetes/nats.yaml").contains(&tested.lines().map(indent).collect::<String>()));
}
