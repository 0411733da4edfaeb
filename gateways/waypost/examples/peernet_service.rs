//! A PeerNet service with one handle, which one key may call.
//!
//! `cargo run --example peernet_service -- DATA_DIR $(waypost peernet id)`

use serde::{Deserialize, Serialize};
use waypost::Node;
use waypost::peernet::{Access, PublicKey, Term};

#[derive(Deserialize)]
struct Readings {
    celsius: Vec<f64>,
}

#[derive(Serialize)]
struct Summary {
    count: usize,
    warmest: Option<f64>,
}

fn summarize(args: &Term) -> Result<Summary, String> {
    let Readings { celsius } = args.deserialize().map_err(|error| error.to_string())?;
    Ok(Summary { count: celsius.len(), warmest: celsius.into_iter().reduce(f64::max) })
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [data_dir, caller] = std::env::args().skip(1).collect::<Vec<_>>().try_into().map_err(|_| USAGE)?;
    let caller: PublicKey = caller.parse()?;
    let node = Node::builder()
        .data_dir(data_dir)
        .configure(|config| {
            config.peernet.listen = Some(([127, 0, 0, 1], 0).into());
            config.peernet.trust = vec![caller];
        })
        .start()
        .await?;

    let (peernet, address) = node.peernet().zip(node.peernet_address()).ok_or("PeerNet is off")?;
    peernet.expose("summarize", Access::only([caller]), async |_caller, args| {
        Term::serialize(&summarize(&args)).unwrap_or_else(|_| Term::nil())
    })?;
    println!("Serving as {}@{address}", peernet.public_key());
    tokio::signal::ctrl_c().await?;
    node.shutdown().await;
    Ok(())
}

const USAGE: &str = "usage: peernet_service DATA_DIR CALLER_KEY";
