//! The device of a node that runs inside another program.

use waypost::Node;
use waypost::wolfpack::{Change, Event, PrefValue};

#[tokio::test]
async fn a_host_emits_subscribes_and_finds_the_state_again_after_a_shutdown() {
    let dir = tempfile::tempdir().unwrap();
    let start = async || {
        let builder = Node::builder().data_dir(dir.path());
        builder
            .configure(|config| config.wolfpack.api = Some(([127, 0, 0, 1], 0).into()))
            .start()
            .await
            .unwrap()
    };
    let node = start().await;
    let device = node.wolfpack().unwrap().device();
    let mut changes = device.subscribe().await.unwrap();
    device.emit([Event::PrefSet { key: "k".into(), value: PrefValue::Bool(true) }]).await.unwrap();
    assert_eq!(changes.next().await, Ok(Change::Pref("k".into(), Some(PrefValue::Bool(true)))));
    node.shutdown().await;

    let node = start().await;
    assert_eq!(node.wolfpack().unwrap().device().state().await.unwrap().prefs["k"], PrefValue::Bool(true));
    node.shutdown().await;
}
