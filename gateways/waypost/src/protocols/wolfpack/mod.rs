//! A Wolfpack device in a node.

mod api;
mod settings;

use std::sync::Arc;

use waypost_libp2p::WolfpackNode;
use waypost_runtime::files;

pub use self::settings::Settings;
use crate::assembly::{Assembly, service_error};
use crate::{Node, NodeError};

/// What this protocol adds to the crate's root.
pub(crate) mod exports {
    pub use waypost_libp2p as libp2p;
    pub use waypost_wolfpack as wolfpack;
}

impl Node {
    /// The Wolfpack device and its libp2p endpoint, if `wolfpack.api` is set.
    pub fn wolfpack(&self) -> Option<&WolfpackNode> {
        self.services.get::<Arc<WolfpackNode>>().map(Arc::as_ref)
    }
}

pub(super) async fn start(node: &mut Assembly<'_>) -> Result<(), NodeError> {
    let settings = &node.config.wolfpack;
    let Some(address) = settings.api else { return Ok(()) };
    let listener = std::net::TcpListener::bind(address).map_err(|cause| {
        service_error(format!("cannot listen on {address} for the Wolfpack API: {cause}"))
    })?;
    let address = listener.local_addr()?;

    let (token_file, address_file) = (node.config.wolfpack_token_file(), node.config.wolfpack_address_file());
    let token = hex::encode(WolfpackNode::load_secret(&token_file).map_err(service_error)?);
    // Other software may have left the file readable, or with a line end that clients would send along.
    files::write_secret(&token_file, token.as_bytes())?;

    let keys = node.config.data_dir().join("wolfpack");
    let starting =
        WolfpackNode::start(node.runtime, node.values.clone(), &keys, settings.device(), settings.network());
    let wolfpack = Arc::new(starting.await.map_err(service_error)?);
    files::write_secret(&address_file, address.to_string().as_bytes())?;
    let server = api::serve(listener, wolfpack.clone(), token.into(), node.runtime.metrics().clone())?;

    node.announce(format!("Wolfpack API on http://{address}"));
    node.announce(format!("Wolfpack token in {}", token_file.display()));
    let addresses = wolfpack.endpoint().addresses();
    addresses.iter().for_each(|address| node.announce(format!("Wolfpack peers dial {address}")));
    if settings.network().is_loopback_only() {
        node.announce(
            "For Wolfpack devices on other machines to join: --wolfpack-listen /ip4/0.0.0.0/tcp/9779",
        );
    }
    node.keep(wolfpack);
    node.on_shutdown(async move || {
        std::fs::remove_file(address_file).ok();
        server.stop(false).await;
    });
    Ok(())
}
