use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use waypost_peernet::{Access, Dial, Identity, Options, PeerNet, Session, Term, hub_rooms};
use waypost_runtime::{Runtime, store::MemoryStore};
use waypost_tcp::Tcp;

pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

/// A runtime on the test's own thread, so that a paused clock applies to it.
pub(crate) fn runtime() -> Runtime {
    Runtime::builder().workers(0).rooms(hub_rooms()).start(Arc::new(MemoryStore::default())).unwrap()
}

/// Timeouts that a loaded machine cannot reach.
pub(crate) fn options() -> Options {
    let mut options = Options::default();
    (options.call_timeout, options.handshake_timeout) = (PATIENCE, PATIENCE);
    options
}

pub(crate) fn node() -> PeerNet {
    node_with(Tcp, options())
}

pub(crate) fn node_with(dialer: impl Dial, options: Options) -> PeerNet {
    node_on(&runtime(), dialer, options)
}

pub(crate) fn node_on(runtime: &Runtime, dialer: impl Dial, options: Options) -> PeerNet {
    let node = PeerNet::builder(Identity::generate(), dialer).options(options).start(runtime).unwrap();
    node.expose("echo", Access::trusted(), |_, args| async { args }).unwrap();
    node
}

pub(crate) fn listen(node: &PeerNet) -> SocketAddr {
    waypost_tcp::listen(node, ([127, 0, 0, 1], 0).into()).unwrap()
}

pub(crate) fn introduce(a: &PeerNet, b: &PeerNet) {
    a.trust_until_restart(b.public_key()).unwrap();
    b.trust_until_restart(a.public_key()).unwrap();
}

pub(crate) async fn connect(client: &PeerNet, server: &PeerNet) -> Session {
    introduce(client, server);
    client.connect(server.public_key(), listen(server)).await.unwrap()
}

pub(crate) async fn assert_echoes(session: &Session) {
    assert_eq!(session.call("echo", "still here").await.unwrap(), "still here".into());
}

pub(crate) fn json(text: &str) -> Term {
    Term::from_json(text).unwrap()
}

pub(crate) fn atom(name: &str) -> Term {
    Term::atom(name).unwrap()
}

pub(crate) fn drops(node: &PeerNet, reason: &str) -> u64 {
    node.runtime().metrics().counter("drops", "", &[("protocol", "peernet"), ("reason", reason)]).get()
}

pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(2 * PATIENCE, future).await.expect("it never happened")
}

pub(crate) async fn until(mut condition: impl FnMut() -> bool) {
    soon(async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
}
