//! Backups.

use std::path::Path;
use std::process::Command;

use waypost_testkit::{NodeProcess, http};

use crate::WAYPOST;
use crate::support::{error_of, join, length, op, output_of, replay, waypost};

fn command(verb: &str, file: &Path, data_dir: &Path) -> Command {
    let mut command = waypost(&[verb]);
    command.arg(file).arg("--data-dir").arg(data_dir);
    command
}

async fn fill(node: &NodeProcess, session: &str, ops: u64, padding: usize) {
    let (mut writer, _) = join(&node.url, session, "writer").await;
    for count in 0..ops {
        writer.send(op("writer", count, padding)).await;
    }
    assert_eq!(replay(&mut writer).await.len() as u64, ops);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_node_is_backed_up_under_traffic_and_restored_elsewhere() {
    let home = tempfile::tempdir().unwrap();
    let [original, restored, file] = ["original", "restored", "backup"].map(|name| home.path().join(name));
    #[cfg(feature = "peernet")]
    let peernet = |directory: &Path, arguments: &[&str]| {
        output_of(waypost(&["peernet"]).args(arguments).arg("--data-dir").arg(directory))
    };
    #[cfg(feature = "peernet")]
    peernet(&original, &["trust", "add", peernet(&home.path().join("friend"), &["id"]).trim()]);
    #[cfg(feature = "peernet")]
    peernet(&original, &["id"]);

    let mut node = NodeProcess::start(WAYPOST, &original, &[]);
    fill(&node, "large", 40, 20_000).await;
    fill(&node, "busy", 100, 0).await;
    let (mut writer, _) = join(&node.url, "busy", "writer").await;
    tokio::spawn(async move {
        for count in 100..20_000 {
            writer.try_send(op("writer", count, 0)).await;
        }
    });
    assert_eq!(http(&node.admin, "POST /api/backup", &[], "a guess").await.0, 403);
    output_of(&mut command("backup", &file, &original));
    node.kill();

    assert!(output_of(&mut command("restore", &file, &restored)).starts_with("Restored 2 rooms"));
    assert!(error_of(&mut command("restore", &file, &restored)).contains("is not empty"));
    let node = NodeProcess::start(WAYPOST, &restored, &[]);
    assert_eq!(length(&node, "large").await, 40);
    assert!(length(&node, "busy").await >= 100);
    #[cfg(feature = "peernet")]
    for arguments in [&["id"][..], &["trust", "list"]] {
        assert_eq!(peernet(&restored, arguments), peernet(&original, arguments));
    }
}

#[tokio::test]
async fn a_backup_that_is_not_whole_is_refused_and_changes_nothing() {
    let home = tempfile::tempdir().unwrap();
    let [original, restored, file] = ["original", "restored", "backup"].map(|name| home.path().join(name));
    assert!(error_of(&mut command("backup", &file, &original)).contains("not a node's data directory"));
    fill(&NodeProcess::start(WAYPOST, &original, &[]), "s", 10, 100).await;
    output_of(&mut command("backup", &file, &original));

    let whole = std::fs::read(&file).unwrap();
    let with = |index: usize, byte: u8| [&whole[..index], &[byte], &whole[index + 1..]].concat();
    for (bytes, cause) in [
        (whole[..whole.len() - 1].to_vec(), "truncated"),
        (whole[..whole.len() - 38].to_vec(), "truncated"),
        (whole[..whole.len() / 2].to_vec(), "truncated"),
        (with(whole.len() - 60, whole[whole.len() - 60] ^ 1), "checksum"),
        ([&whole[..], b"\n"].concat(), "after its end"),
        (with("waypost backup ".len(), b'2'), "newer format"),
        (with("waypost backup 1".len(), b'\r'), "took it for text"),
        (Vec::new(), "not one of Waypost's"),
    ] {
        std::fs::write(&file, bytes).unwrap();
        let error = error_of(&mut command("restore", &file, &restored));
        assert!(error.contains(cause) && !restored.exists(), "{error}");
    }
}

#[cfg(feature = "cluster")]
#[tokio::test]
async fn any_node_of_a_cluster_backs_up_every_room() {
    let (nats, nodes) = crate::cluster::start().await;
    let (data_dir, restored) = (nats.data_dir(), nats.data_dir());
    let _node = NodeProcess::start(WAYPOST, &data_dir, &["--nats", &nats.urls()]);
    fill(&nodes[0], "small", 300, 1000).await;
    fill(&nodes[1], "chunked", 2, 900_000).await;
    let file = nats.data_dir().join("backup");
    output_of(&mut command("backup", &file, &data_dir));
    output_of(&mut command("restore", &file, &restored));
    let node = NodeProcess::start(WAYPOST, &restored, &[]);
    assert_eq!([length(&node, "small").await, length(&node, "chunked").await], [300, 2]);
}
