//! `waypost peernet`, and `waypost serve` with PeerNet on.

use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;
use waypost::peernet::{Access, Identity, Term};
use waypost_testkit::{NodeProcess, Process, eventually, shared, soon};

use crate::WAYPOST;

/// A data directory and its identity.
struct Home {
    dir: TempDir,
    key: String,
}

impl Home {
    fn new() -> Self {
        let mut home = Self { dir: tempfile::tempdir().unwrap(), key: String::new() };
        home.key = home.succeeds(&["id"]);
        home
    }

    fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(WAYPOST);
        command.arg("peernet").args(args).arg("--data-dir").arg(self.dir.path()).envs(PATIENT);
        command
    }

    fn succeeds(&self, args: &[&str]) -> String {
        let output = self.command(args).output().unwrap();
        assert!(output.status.success(), "{args:?}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim_end().to_owned()
    }

    fn fails(&self, args: &[&str], code: i32, complaint: &str) {
        let output = self.command(args).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert_eq!((output.status.code(), output.stdout.len()), (Some(code), 0), "{args:?}: {errors}");
        assert!(errors.contains(complaint), "{args:?}: {errors}");
    }

    fn trust_list(&self) -> Value {
        serde_json::from_str(&self.succeeds(&["trust", "list"])).unwrap()
    }

    fn serve(&self, flags: &[&str], variables: &[(&str, &str)]) -> NodeProcess {
        let mut command = NodeProcess::command(WAYPOST, self.dir.path());
        NodeProcess::spawn(command.args(flags).envs(PATIENT).envs(variables.iter().copied()))
    }

    /// Also returns `KEY@HOST:PORT`.
    fn listen(&self, flags: &[&str], variables: &[(&str, &str)]) -> (NodeProcess, String) {
        let mut node = self.serve(&[&["--peernet-listen", "127.0.0.1:0"], flags].concat(), variables);
        let peer = format!("{}@{}", self.key, node.wait_for("PeerNet on"));
        (node, peer)
    }
}

const PATIENT: [(&str, &str); 2] =
    [("WAYPOST_PEERNET_CALL_TIMEOUT", "60s"), ("WAYPOST_PEERNET_HANDSHAKE_TIMEOUT", "60s")];

async fn has_sessions(node: &NodeProcess, count: f64) {
    let probe = async || (node.metric("waypost_peernet_sessions", &[]).await == count).then_some(());
    eventually("the sessions to open or close", probe).await;
}

#[test]
fn an_identity_lasts_and_is_replaced_only_by_force() {
    let (home, other) = (Home::new(), Identity::generate());
    assert_eq!((home.key.len(), &home.succeeds(&["id"])), (64, &home.key));
    let file = home.dir.path().join("theirs.keys");
    other.save(&file).unwrap();
    let import = ["id", "--import", file.to_str().unwrap(), "--force"];
    home.fails(&import[..3], 1, "--force");
    assert_eq!(home.succeeds(&["id"]), home.key);
    assert_eq!(home.succeeds(&import), other.public_key().to_string());
    assert_eq!(home.succeeds(&import[..3]), other.public_key().to_string());
    std::fs::write(&file, "junk").unwrap();
    home.fails(&import, 1, "not a PeerNet identity file");
    assert_eq!(home.succeeds(&["id"]), other.public_key().to_string());
}

#[test]
fn the_trust_list_is_one_list_with_or_without_a_running_node() {
    let home = Home::new();
    let [first, second] = ["11", "ab"].map(|byte| byte.repeat(32));
    let entry =
        |key: &str, label: &str| json!({ "key": key, "label": label, "stored": true, "connected": false });
    home.succeeds(&["trust", "add", &first, "--label", "désk"]);
    home.fails(&["trust", "add", "abc"], 2, "64 hex digits");

    let mut node = home.serve(&[], &[]);
    assert_eq!(home.trust_list(), json!([entry(&first, "désk")]));
    let file = home.dir.path().join("trust.bin");
    let elixir = json!([{ ":pubkey": { "$hex": second }, ":label": "phone" }]).to_string();
    std::fs::write(&file, Term::from_json(&elixir).unwrap().to_bytes()).unwrap();
    home.succeeds(&["trust", "import", file.to_str().unwrap()]);
    home.succeeds(&["trust", "remove", &first]);
    node.kill();

    assert_eq!(home.trust_list(), json!([entry(&second, "phone")]));
    home.fails(&["trust", "remove", &first], 1, "not in the trust list");
}

#[test]
fn a_call_prints_its_value_or_says_what_is_wrong() {
    let (client, server) = (Home::new(), Home::new());
    let (_node, peer) = server.listen(&[], &[]);
    client.fails(&["call", &peer, "echo"], 1, "waypost peernet trust add");
    client.succeeds(&["trust", "add", &server.key]);
    client.fails(&["call", &peer, "echo"], 1, "does not trust this node's key");
    client.fails(&["call", &server.key, "echo"], 1, "KEY@HOST:PORT");
    server.succeeds(&["trust", "add", &client.key]);

    let rich =
        r#"{":at":{"$tuple":[{"$atom":"ok"},{"$hex":"00ff"}]},"n":[1.0,-36893488147419103232,null,"é"]}"#;
    let check = || {
        for json in [rich, "-1", "null"] {
            assert_eq!(client.succeeds(&["call", &peer, "echo", json]), json);
        }
        client.fails(&["call", &peer, "absent"], 1, "no_such_handle");
        client.fails(&["call", &peer, "echo", "hello"], 1, "needs quotes");
    };
    check();
    let _own_node = client.serve(&[], &[]);
    check();
}

#[tokio::test]
async fn a_send_reaches_an_embedded_nodes_handle() {
    let (client, dir) = (Home::new(), tempfile::tempdir().unwrap());
    let builder = waypost::Node::builder().data_dir(dir.path()).configure(|config| {
        config.peernet.listen = Some(([127, 0, 0, 1], 0).into());
        config.peernet.trust.push(client.key.parse().unwrap());
    });
    let node = builder.start().await.unwrap();
    let peernet = node.peernet().unwrap();
    let (report, mut seen) = tokio::sync::mpsc::channel(2);
    let note = move |_, args| std::future::ready(report.try_send(args).is_ok().into());
    peernet.expose("note", Access::trusted(), note).unwrap();
    let address = node.peernet_address().unwrap();

    let key = peernet.public_key().to_string();
    client.succeeds(&["trust", "add", &key]);
    assert_eq!(client.succeeds(&["send", &format!("{key}@{address}"), "note", "1"]), "");
    let _own_node = client.serve(&[], &[]);
    assert_eq!(client.succeeds(&["send", &format!("{key}@{address}"), "note", "2"]), "");
    for number in [1, 2] {
        assert_eq!(soon("a send", seen.recv()).await, Some(number.into()));
    }
    node.shutdown().await;
}

#[tokio::test]
async fn a_hub_joins_two_peers_until_one_is_removed() {
    let (hub, caller, target) = (Home::new(), Home::new(), Home::new());
    let flags = ["--peernet-hub", "--peernet-trust", &caller.key, "--peernet-trust", &target.key];
    let (hub_node, peer) = hub.listen(&flags, &[]);
    let target_node = target.serve(&["--peernet-peer", &peer], &[]);
    has_sessions(&hub_node, 1.0).await;

    caller.succeeds(&["trust", "add", &hub.key]);
    let request = json!({ "$tuple": [target.key, "echo", 7] }).to_string();
    assert_eq!(caller.succeeds(&["call", &peer, "hub", &request]), r#"{"$tuple":[{"$atom":"ok"},7]}"#);
    assert_eq!(hub.succeeds(&["call", &target.key, "echo", "8"]), "8");

    hub.succeeds(&["trust", "remove", &target.key]);
    has_sessions(&target_node, 0.0).await;
    assert_eq!(hub_node.metric("waypost_drops_total", &["peernet", "revoked"]).await, 1.0);
    let refusal = r#"{"$tuple":[{"$atom":"error"},"not_connected"]}"#;
    eventually("the hub to miss the peer", async || {
        (caller.succeeds(&["call", &peer, "hub", &request]) == refusal).then_some(())
    })
    .await;
}

#[tokio::test]
async fn announcements_are_listed_and_lead_to_a_session() {
    let (announcer, hearer) = (Home::new(), Home::new());
    let on_loopback = ("WAYPOST_PEERNET_DISCOVERY_LISTEN", "127.0.0.1:0");
    let mut discover = Process::spawn(hearer.command(&["discover", "--duration", "10m"]).envs([on_loopback]));
    let listing = discover.wait_for("announcements on");
    let variables = [on_loopback, ("WAYPOST_PEERNET_ANNOUNCE_TO", &listing)];
    let mut hearing = hearer.serve(&["--peernet-discovery", "--peernet-trust", &announcer.key], &variables);
    let targets = format!("{listing},{}", hearing.wait_for("PeerNet discovery on"));
    let variables = [
        on_loopback,
        ("WAYPOST_PEERNET_ANNOUNCE_TO", &targets),
        ("WAYPOST_PEERNET_ANNOUNCE_INTERVAL", "50ms"),
    ];
    let (_node, peer) =
        announcer.listen(&["--peernet-discovery", "--peernet-trust", &hearer.key], &variables);

    let heard: Value = serde_json::from_str(&format!("{{{}", discover.wait_for("{"))).unwrap();
    assert_eq!(format!("{}@{}", heard["key"].as_str().unwrap(), heard["address"].as_str().unwrap()), peer);
    has_sessions(&hearing, 1.0).await;
    assert_eq!(hearer.succeeds(&["discover", "--listen", "127.0.0.1:0", "--duration", "10ms"]), "");
}

#[test]
#[ignore = "run by make conformance"]
fn the_conformance_suite_passes() {
    let suite = |args: &[&str]| {
        let mut escript = Command::new("escript");
        let output = escript.arg(shared().join("conformance/peernet.escript")).args(args).output();
        let output = output.expect("escript, from erlang-base, is installed");
        let text = String::from_utf8_lossy(&output.stdout).into_owned();
        assert!(output.status.success(), "{text}{}", String::from_utf8_lossy(&output.stderr));
        text
    };
    let home = Home::new();
    let (_node, peer) = home.listen(&["--peernet-trust", suite(&["pubkey"]).trim()], &[]);
    let report = suite(&["127.0.0.1", peer.rsplit_once(':').unwrap().1, &home.key]);
    assert!(report.contains(" passed, 0 failed"), "{report}");
}

#[cfg(feature = "cluster")]
#[tokio::test]
async fn a_hub_reaches_peers_across_a_cluster_and_after_a_node_dies() {
    let nats = waypost_testkit::Nats::start().await;
    nats.init(WAYPOST);
    let url = nats.urls();
    let (near, far, caller) = (Home::new(), Home::new(), Home::new());
    // Several, so that their rooms fall on different nodes.
    let targets = [(); 6].map(|()| Identity::generate());
    let keys = targets.each_ref().map(|target| target.public_key().to_string());
    let hub = ["--nats", &url, "--peernet-hub"];
    let (_near_node, near_peer) = near.listen(&hub, &[("WAYPOST_PEERNET_TRUST", &caller.key)]);
    let (_far_node, far_peer) = far.listen(&hub, &[("WAYPOST_PEERNET_TRUST", &keys.join(","))]);
    let mut bystander = nats.node(WAYPOST, &[]);

    let runtime = waypost::runtime::Runtime::builder().workers(1);
    let runtime =
        runtime.start(std::sync::Arc::new(waypost::runtime::store::MemoryStore::default())).unwrap();
    let dial = async |identity: Identity, hub: &str| {
        let waypost::PeerNetPeer { key, address, .. } = hub.parse().unwrap();
        let node = waypost::peernet::PeerNet::builder(identity, waypost::tcp::Tcp).start(&runtime).unwrap();
        node.expose("echo", Access::trusted(), |_, args| async { args }).unwrap();
        node.trust_until_restart(key).unwrap();
        node.peer_discovered(key, address).unwrap();
        soon("a session", node.connected(key)).await.with_timeout(waypost_testkit::PATIENCE)
    };
    for target in &targets {
        dial(target.clone(), &far_peer).await;
    }
    let identity = Identity::load(&caller.dir.path().join("peernet/identity.keys")).unwrap();
    let session = dial(identity, &near_peer).await;
    let relays = async |target: &Identity, args: Term| {
        let request = Term::tuple([target.public_key().into(), "echo".into(), args.clone()]);
        let echoed = Term::tuple([Term::atom("ok").unwrap(), args]);
        let probe = async || (session.call("hub", request.clone()).await.unwrap() == echoed).then_some(());
        eventually("a call through the hub", probe).await;
    };

    for target in &targets {
        relays(target, "before".into()).await;
    }
    relays(&targets[0], Term::binary(vec![5; 900 * 1024])).await;
    bystander.kill();
    for target in &targets {
        relays(target, "after".into()).await;
    }
    runtime.shutdown().await;
}
