//! Real processes and sockets for Waypost's own tests. Every helper panics on failure.

mod client;
mod history;
mod nats;
mod node;
mod process;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use self::client::{Client, frame, http};
pub use self::history::{Op, Witness, check_history};
pub use self::nats::{Nats, nats_server};
pub use self::node::NodeProcess;
pub use self::process::Process;

/// How long to wait for something that must happen. It is generous, as only failures take it all.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `probe` gives a value.
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = probe().await {
            return value;
        }
        assert!(started.elapsed() < PATIENCE, "timed out waiting for {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Awaits something that must happen.
pub async fn soon<T>(what: &str, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.unwrap_or_else(|_| panic!("timed out waiting for {what}"))
}

/// Unpacks a `.tar.gz` into a new temporary directory.
pub fn unpack(archive: impl AsRef<Path>) -> tempfile::TempDir {
    let (directory, mut tar) = (tempfile::tempdir().unwrap(), std::process::Command::new("tar"));
    tar.args(["--no-same-owner", "-xzf"]).arg(archive.as_ref()).current_dir(&directory);
    assert!(tar.status().unwrap().success());
    directory
}

/// The root of the workspace.
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the test kit is inside the workspace")
}

/// The command that runs one of the examples that `cargo test` builds.
pub fn example(name: &str) -> std::process::Command {
    let test = std::env::current_exe().unwrap();
    let path = test.ancestors().nth(2).expect("tests run from target/*/deps").join("examples").join(name);
    assert!(path.exists(), "{} is missing; `make test` builds it", path.display());
    std::process::Command::new(path)
}

/// The folder of conformance suites and vectors.
pub fn shared() -> PathBuf {
    std::env::var_os("WAYPOST_SHARED")
        .expect("WAYPOST_SHARED is not set; run `make conformance SHARED=path`")
        .into()
}

/// The sum of the samples in a Prometheus page that start with `name` and mention all of `labels`.
pub fn metric(page: &str, name: &str, labels: &[&str]) -> f64 {
    let is_named = |line: &&str| line.strip_prefix(name).is_some_and(|rest| rest.starts_with([' ', '{']));
    let samples = page
        .lines()
        .filter(is_named)
        .filter(|line| labels.iter().all(|label| line.contains(&format!("\"{label}\""))));
    samples.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).sum()
}
