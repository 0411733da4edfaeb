//! The black-box WebSocket suites, against default settings.

use std::process::Command;

use waypost_testkit::{NodeProcess, shared};

use crate::WAYPOST;
use crate::support::output_of;

fn run_suites(nodes: &[NodeProcess]) {
    for suite in ["localbolt-rendezvous.mjs", "openfile.mjs"] {
        let mut command = Command::new("bash");
        let report = output_of(
            command.arg(shared().join("conformance/run")).arg(suite).args(nodes.iter().map(|node| &node.url)),
        );
        assert!(report.ends_with(" passed, 0 failed\n"), "{report}");
    }
}

/// One test, as the suites share a cache that they fill on first use.
#[tokio::test]
#[ignore = "run by make conformance"]
async fn both_suites_pass_on_one_node_and_on_three() {
    let directory = tempfile::tempdir().unwrap();
    run_suites(&[NodeProcess::start(WAYPOST, directory.path(), &[])]);
    #[cfg(feature = "cluster")]
    run_suites(&crate::cluster::start().await.1);
}
