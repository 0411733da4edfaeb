//! PeerNet over TCP, and its UDP discovery.
//!
//! ```
//! use std::sync::Arc;
//!
//! use waypost_peernet::{Access, Identity, PeerNet, Term};
//! use waypost_runtime::{Runtime, store::MemoryStore};
//! use waypost_tcp::Tcp;
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let runtime = Runtime::builder().start(Arc::new(MemoryStore::default()))?;
//! let server = PeerNet::builder(Identity::generate(), Tcp).start(&runtime)?;
//! let client = PeerNet::builder(Identity::generate(), Tcp).start(&runtime)?;
//! server.trust_until_restart(client.public_key())?;
//! client.trust_until_restart(server.public_key())?;
//!
//! server.expose("add", Access::trusted(), |_caller, args| async move {
//!     match args.deserialize::<(i32, i32)>() {
//!         Ok((a, b)) => Term::from(i64::from(a) + i64::from(b)),
//!         Err(error) => Term::from(error.to_string()),
//!     }
//! })?;
//! let address = waypost_tcp::listen(&server, "127.0.0.1:0".parse()?)?;
//!
//! client.connect(server.public_key(), address).await?;
//! let sum = client.call(server.public_key(), "add", Term::serialize(&(2, 3))?).await?;
//! assert_eq!(sum.deserialize::<i64>()?, 5);
//! # Ok(()) }
//! ```

mod discovery;
mod stream;

use std::io;

use waypost_peernet::{PROTOCOL, PeerNet};
use waypost_runtime::Restart;

pub use self::discovery::{Announcements, Discovery};
pub use self::stream::{Tcp, listen};

/// Runs a socket's loop under the node's supervisor, again after a failure, until the node shuts down.
fn serve<F>(node: &PeerNet, role: &'static str, mut make: impl FnMut(PeerNet) -> F + Send + 'static)
where
    F: Future<Output = io::Result<()>> + Send + 'static,
{
    let node = node.clone();
    node.runtime().supervisor(PROTOCOL).spawn_task(role, Restart::OnFailure, move || {
        let (serving, node) = (make(node.clone()), node.clone());
        async move {
            tokio::select! {
                result = serving => result,
                () = node.stopping() => Ok(()),
            }
        }
    });
}

/// Keeps an error that persists, such as a lack of file descriptors, from spinning a core.
const ERROR_PAUSE: std::time::Duration = std::time::Duration::from_millis(100);
