//! The black-box WebSocket suites, against default settings.

use std::process::Command;

use waypost_testkit::{NodeProcess, shared};

use crate::WAYPOST;
use crate::support::output_of;

fn run_suites(urls: &[&str]) {
    for suite in ["localbolt-rendezvous.mjs", "openfile.mjs"] {
        let mut command = Command::new("bash");
        let report = output_of(command.arg(shared().join("conformance/run")).arg(suite).args(urls));
        assert!(report.ends_with(" passed, 0 failed\n"), "{report}");
    }
}

/// One test, as the suites share a cache that they fill on first use.
#[tokio::test]
#[ignore = "run by make conformance"]
async fn both_suites_pass_on_one_node_on_three_and_in_a_hosts_app() {
    let directory = tempfile::tempdir().unwrap();
    run_suites(&[&NodeProcess::start(WAYPOST, &directory.path().join("node"), &[]).url]);
    #[cfg(feature = "mount")]
    run_suites(&[&crate::embedding::start_host(&directory.path().join("host")).1]);
    #[cfg(feature = "cluster")]
    run_suites(&crate::cluster::start().await.1.iter().map(|node| &*node.url).collect::<Vec<_>>());
}
