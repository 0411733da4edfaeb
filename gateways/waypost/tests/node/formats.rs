//! What the first release stored, which every later one must open. Never write these files again; add others beside them.

use std::path::{Path, PathBuf};

use waypost_testkit::{NodeProcess, unpack};

use crate::WAYPOST;
use crate::support::{length, output_of, waypost};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

#[tokio::test]
async fn the_data_directory_and_the_backup_of_format_1_open() {
    let (unpacked, restored) = (unpack(fixture("data-1.tar.gz")), tempfile::tempdir().unwrap());
    output_of(waypost(&["restore"]).arg(fixture("backup-1")).arg("--data-dir").arg(restored.path()));
    for directory in [unpacked.path(), restored.path()] {
        let mut serve = NodeProcess::command(WAYPOST, directory);
        #[cfg(feature = "wolfpack")]
        serve.args(["--wolfpack-api", "127.0.0.1:0"]);
        let node = NodeProcess::spawn(serve.env("WAYPOST_OPENFILE_RETENTION", "200y"));
        #[cfg(feature = "wolfpack")]
        assert!(
            output_of(waypost(&["wolfpack", "state", "--data-dir"]).arg(directory))
                .contains(r#""theme": "dark""#)
        );
        assert_eq!([length(&node, "short").await, length(&node, "checkpointed").await], [3, 1000]);
        assert_eq!(length(&node, "bundled").await, 70);
        #[cfg(feature = "peernet")]
        for (arguments, file) in [(&["id"][..], "peernet-id.txt"), (&["trust", "list"], "peernet-trust.json")]
        {
            let output = output_of(waypost(&["peernet"]).args(arguments).arg("--data-dir").arg(directory));
            assert_eq!(output, std::fs::read_to_string(fixture(file)).unwrap());
        }
    }
}

#[cfg(feature = "cluster")]
#[tokio::test]
async fn the_streams_of_format_1_open() {
    let nats = waypost_testkit::Nats::start_in(unpack(fixture("cluster-1.tar.gz")), |config| config).await;
    let mut serve = NodeProcess::command(WAYPOST, &nats.data_dir());
    let node =
        NodeProcess::spawn(serve.args(["--nats", &nats.urls()]).env("WAYPOST_OPENFILE_RETENTION", "200y"));
    assert_eq!([length(&node, "checkpointed").await, length(&node, "chunked").await], [300, 2]);
}

#[cfg(all(feature = "lifeline", feature = "webrtc"))]
#[tokio::test]
async fn the_commands_own_stores_of_format_1_open() {
    let home = unpack(fixture("commands-1.tar.gz"));
    let run = |arguments: &[&str]| output_of(waypost(arguments).arg("--data-dir").arg(home.path()));
    assert!(run(&["lifeline", "id"]).contains(r#""name":"Bob","fp":"Vt4Nc3x1D2MBlm29yW0rHg==""#));
    assert!(run(&["lifeline", "inbox", "--history"]).contains("(Alice)"));
    assert!(run(&["lifeline", "group", "list"]).contains("Ward 3"));

    let keyring =
        waypost::localbolt::peer::Keyring::in_directory(home.path().join("bolt"), Default::default());
    let identity = keyring.named_identity("send-0").await.unwrap();
    assert_eq!(
        format!("{} {}", identity.code(), identity.public_key()),
        "3GHFYN Cz6XhxgbGsQELU7yU8UK7nyF2DIW19ZM0UaNVb7CeWA="
    );
    assert_eq!(run(&["bolt", "forget", "DESK42"]), "Forgot the key of DESK42\n");
}
