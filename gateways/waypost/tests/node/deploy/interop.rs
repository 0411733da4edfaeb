//! The files for nginx, HAProxy, NATS, Prometheus and systemd, in those programs.

use std::fs;
use std::process::Command;

use serde_json::Value;
use tokio::net::TcpStream;
use waypost_testkit::{Process, eventually, http, workspace};

use super::read;
use super::stack::{CLIENTS, Stack, is_isolated};
use crate::WAYPOST;
use crate::support::{join, output_of};

/// The proxies' idle timeout, and what the tests shorten it to.
const IDLE_SECONDS: [u64; 2] = [75, 5];
/// The third node never pings, to show that it is the pings that keep a connection open.
const PINGS: [(&str, &str); 3] = [
    ("WAYPOST_WEB_PING_INTERVAL", "250ms"),
    ("WAYPOST_WEB_PING_INTERVAL", "250ms"),
    ("WAYPOST_WEB_PING_INTERVAL", "1h"),
];

/// Runs `traffic.mjs` through the proxy, and checks what the proxy logs of it.
async fn carry_traffic(stack: &Stack, log: impl Fn() -> String) {
    assert!(2 * waypost::Config::default().web.ping_interval.as_secs() < IDLE_SECONDS[0]);
    eventually("the proxy to listen", async || TcpStream::connect("127.0.0.1:443").await.ok()).await;
    let mut script = Command::new("node");
    script.arg(workspace().join("gateways/waypost/tests/node/deploy/traffic.mjs"));
    script.args([stack.path("secrets/site.crt"), stack.secret("WAYPOST_ADMIN_TOKEN")]);
    output_of(script.arg(IDLE_SECONDS[1].to_string()).args(CLIENTS));

    let has_client = |line: &str| line.contains(CLIENTS[0]) && line.contains("/session/");
    eventually("the proxy to log a client", async || log().lines().any(has_client).then_some(())).await;
    assert!(!log().contains("access_token"), "{}", log());
}

#[tokio::test]
#[ignore = "run by make interop"]
async fn haproxy_carries_a_cluster() {
    if !is_isolated() {
        return;
    }
    let stack = Stack::start(PINGS);
    let [real, short] = IDLE_SECONDS.map(|seconds| format!("timeout tunnel {seconds}s"));
    // So many connections would need more open files than a test may have.
    let config = stack.adapt("haproxy/haproxy.cfg", &[(&real, &short), ("maxconn 50000", "maxconn 100")]);
    let mut haproxy = Command::new("/usr/sbin/haproxy");
    let proxy =
        Process::spawn(haproxy.arg("-f").arg(config).env("CERTIFICATE", stack.path("secrets/site.pem")));
    carry_traffic(&stack, || proxy.output()).await;
}

#[tokio::test]
#[ignore = "run by make interop"]
async fn nginx_carries_a_cluster() {
    if !is_isolated() {
        return;
    }
    let stack = Stack::start(PINGS);
    let [real, short] = IDLE_SECONDS.map(|seconds| format!("proxy_read_timeout {seconds}s"));
    let (secrets, here) = (stack.path("secrets/"), stack.path(""));
    let site = stack.adapt(
        "nginx/waypost.conf",
        &[(&real, &short), ("/etc/nginx/", &secrets), ("/var/log/nginx/", &here)],
    );
    let spools =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path spool;"));
    let main = format!(
        "daemon off; master_process off; user root; pid nginx.pid; events {{}} \
         http {{ access_log off; {} include {site:?}; }}",
        spools.join(" ")
    );
    fs::write(stack.path("nginx.conf"), main).unwrap();
    let _proxy = Process::spawn(Command::new("/usr/sbin/nginx").args([
        "-e",
        "stderr",
        "-p",
        &here,
        "-c",
        "nginx.conf",
    ]));
    let logs = ["waypost.log", "waypost-error.log"].map(|name| stack.path(name));
    carry_traffic(&stack, || logs.iter().map(|path| fs::read_to_string(path).unwrap()).collect()).await;
}

#[tokio::test]
#[ignore = "run by make interop"]
async fn prometheus_scrapes_a_cluster_and_answers_grafanas_queries() {
    if !is_isolated() {
        return;
    }
    let stack = Stack::start(PINGS);
    stack.adapt("prometheus/alerts.yml", &[]);
    let secrets = stack.path("secrets/");
    let config = stack.adapt("prometheus/prometheus.yml", &[("15s", "1s"), ("/run/secrets/", &secrets)]);
    let mut command = Command::new("prometheus");
    command.arg("--config.file").arg(config).args(["--web.listen-address", PROMETHEUS]);
    let mut prometheus = Process::spawn(command.args(["--storage.tsdb.path", &stack.path("samples")]));
    prometheus.wait_for("Server is ready");
    let _member = join("ws://127.0.1.1:3001", "s", "a").await;
    assert_eq!(http("127.0.1.1:3001", "GET /", &[("Upgrade", "websocket")], "").await.0, 426);

    wait_for_samples("sum(waypost_ready) == 3 and sum(waypost_shards) == 256").await;
    let dashboard: Value = serde_json::from_str(&read("deploy/grafana/waypost.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    for target in panels.iter().flat_map(|panel| panel["targets"].as_array().unwrap()) {
        let query =
            target["expr"].as_str().unwrap().replace("$instance", ".+").replace("$__rate_interval", "1m");
        // Nothing here has restarted, so that counter has yet to appear.
        wait_for_samples(&query.replace("waypost_restarts_total", "waypost_actors")).await;
    }
    let (_, rules) = http(PROMETHEUS, "GET /api/v1/rules", &[], "").await;
    assert!(rules.contains("WaypostNodeDown") && !rules.contains(r#""health":"err""#), "{rules}");
}

async fn wait_for_samples(query: &str) {
    let form = query.bytes().fold("query=".to_owned(), |form, byte| form + &format!("%{byte:02x}"));
    let headers = [("Content-Type", "application/x-www-form-urlencoded")];
    eventually(query, async || {
        let (status, answer) = http(PROMETHEUS, "POST /api/v1/query", &headers, &form).await;
        assert_eq!(status, 200, "{query}: {answer}");
        serde_json::from_str::<Value>(&answer).unwrap()["data"]["result"].get(0).map(drop)
    })
    .await;
}

#[test]
#[ignore = "run by make interop"]
fn systemd_has_no_complaint_about_the_unit() {
    let directory = tempfile::tempdir().unwrap();
    let unit = directory.path().join("waypost.service");
    fs::write(&unit, read("deploy/systemd/waypost.service").replace("/usr/bin/waypost", WAYPOST)).unwrap();
    let output = Command::new("systemd-analyze").arg("verify").arg(unit).output().unwrap();
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && !complaints.contains("waypost.service"), "{complaints}");
}

const PROMETHEUS: &str = "127.0.0.1:9090";
