//! The Bolt and OpenFile peers, over real data channels on loopback.

mod bolt_commands;
mod bolt_library;
mod contract;
mod interop;
mod openfile_commands;
mod topologies;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use waypost::Node;
use waypost::runtime::Negotiate;
use waypost::webrtc::{WebRtc, WebRtcOptions};
use waypost_testkit::NodeProcess;

fn webrtc() -> Arc<dyn Negotiate> {
    Arc::new(WebRtc::new(WebRtcOptions::loopback()))
}

/// A node in this process, which can be stopped and started again at its address.
struct Server {
    node: Option<Node>,
    url: String,
    directory: tempfile::TempDir,
}

impl Server {
    async fn start() -> Self {
        // An address of its own, so that no other test takes the port while the node is down.
        let address =
            Ipv4Addr::new(127, rand::random_range(1..255), rand::random(), rand::random_range(1..255));
        let mut server =
            Self { node: None, url: format!("ws://{address}:0"), directory: tempfile::tempdir().unwrap() };
        server.resume().await;
        server
    }

    async fn resume(&mut self) {
        let address: SocketAddr = self.url["ws://".len()..].parse().unwrap();
        let builder = Node::builder().data_dir(self.directory.path()).listen(address);
        let node =
            builder.configure(|config| config.workers = Some(1.try_into().unwrap())).start().await.unwrap();
        self.url = node.url().unwrap().to_owned();
        self.node = Some(node);
    }

    async fn stop(&mut self) {
        self.node.take().unwrap().shutdown().await;
    }
}

/// A runtime for peers, on the test's thread.
fn runtime() -> waypost::runtime::Runtime {
    let store = Arc::new(waypost::runtime::store::MemoryStore::default());
    waypost::runtime::Runtime::builder().workers(0).start(store).unwrap()
}

/// A command with its data in `home` and its channels on loopback.
fn command(home: &Path, words: &[&str]) -> Command {
    let mut command = crate::support::waypost(words);
    command.env("WAYPOST_DATA_DIR", home).env("WAYPOST_WEBRTC_BIND", "127.0.0.1");
    command
}

fn random_file(directory: &Path, name: &str, size: usize) -> PathBuf {
    let (path, mut bytes) = (directory.join(name), vec![0; size]);
    rand::fill(&mut bytes[..]);
    std::fs::write(&path, bytes).unwrap();
    path
}

fn is_copy(a: impl AsRef<Path>, b: impl AsRef<Path>) -> bool {
    std::fs::read(a).unwrap() == std::fs::read(b).unwrap()
}

fn names_in(directory: impl AsRef<Path>) -> Vec<String> {
    let entries = directory.as_ref().read_dir().unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// A node, and one data directory that it shares with the commands.
struct Desk {
    node: NodeProcess,
    directory: tempfile::TempDir,
}

impl Desk {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        Self { node: NodeProcess::start(crate::WAYPOST, &directory.path().join("data"), &[]), directory }
    }
}
