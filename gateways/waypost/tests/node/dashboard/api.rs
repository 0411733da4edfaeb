//! What an operator can do to a running program.

use serde_json::Value;
use waypost_testkit::{Nats, NodeProcess, eventually, http};

use crate::WAYPOST;
use crate::support::{join, op, replay};

async fn get(node: &NodeProcess, path: &str) -> Value {
    serde_json::from_str(&node.get(path).await.1).unwrap()
}

async fn status_of(node: &NodeProcess, request: &str) -> u16 {
    http(&node.admin, request, &[], "").await.0
}

#[tokio::test]
async fn a_deleted_session_closes_its_members_on_every_node_and_is_gone() {
    let nats = Nats::start().await;
    nats.init(WAYPOST);
    let nodes = [(); 3].map(|()| nats.node(WAYPOST, &[]));
    let (mut first, _) = join(&nodes[0].url, "s", "a").await;
    first.send(op("a", 0, 0)).await;
    assert_eq!(replay(&mut first).await.len(), 1);
    let (mut second, _) = join(&nodes[1].url, "s", "b").await;

    eventually("every node to own shards", async || {
        let cluster = get(&nodes[2], "/api/cluster").await;
        let (members, shards) = (cluster["nodes"].as_array()?, cluster["shards"].as_array()?);
        let agrees = |node: &Value| {
            let owned = shards.iter().filter(|owner| **owner == node["id"]).count();
            owned > 0 && node["shards"] == owned
        };
        (members.len() == 3 && members.iter().all(agrees)).then_some(())
    })
    .await;

    let delete = "DELETE /api/rooms?kind=openfile.relay&key=s";
    assert_eq!(status_of(&nodes[2], delete).await, 204);
    assert_eq!((first.rest().await.1, second.rest().await.1), (1008, 1008));
    assert_eq!(status_of(&nodes[2], delete).await, 404);
    assert_eq!(join(&nodes[0].url, "s", "c").await.1["logSize"], 0);
}

#[tokio::test]
async fn a_drain_ends_the_program_as_sigterm_does_and_a_sigterm_does_not_cut_it_short() {
    let directory = tempfile::tempdir().unwrap();
    let mut node =
        NodeProcess::spawn(NodeProcess::command(WAYPOST, directory.path()).env("WAYPOST_DRAIN_DELAY", "3s"));
    let (mut writer, _) = join(&node.url, "s", "a").await;
    writer.send(op("a", 0, 0)).await;
    assert_eq!(replay(&mut writer).await.len(), 1);

    assert_eq!(status_of(&node, "POST /api/drain").await, 202);
    node.wait_for("draining");
    node.terminate();
    assert_eq!(writer.rest().await, (vec![], 1012));
    drop(writer);
    assert!(node.wait().success());
}

#[tokio::test]
async fn an_idle_node_answers_the_request_before_it_exits() {
    let directory = tempfile::tempdir().unwrap();
    let mut node = NodeProcess::start(WAYPOST, directory.path(), &[]);
    assert_eq!(status_of(&node, "POST /api/drain").await, 202);
    assert!(node.wait().success());
}
