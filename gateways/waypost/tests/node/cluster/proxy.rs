//! Sits between one node and one NATS server, and interferes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

pub(super) struct Proxy {
    pub(super) url: String,
    pub(super) faults: Arc<Faults>,
}

#[derive(Default)]
pub(super) struct Faults {
    /// Nothing passes.
    pub(super) is_cut: AtomicBool,
    /// Only the logs can be reached, so the node is evicted and does not learn of it.
    pub(super) is_deaf: AtomicBool,
    /// Appends to logs lose their expected sequence.
    pub(super) is_unfenced: AtomicBool,
}

impl Proxy {
    pub(super) async fn start(server: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let proxy =
            Self { url: format!("nats://{}", listener.local_addr().unwrap()), faults: Arc::default() };
        let faults = proxy.faults.clone();
        tokio::spawn(async move {
            while let Ok((mut node, _)) = listener.accept().await {
                let (server, faults) = (server.clone(), faults.clone());
                tokio::spawn(async move {
                    let mut server = TcpStream::connect(server).await?;
                    node.set_nodelay(true).and(server.set_nodelay(true))?;
                    let ((from_node, to_node), (from_server, to_server)) = (node.split(), server.split());
                    tokio::try_join!(pass(from_node, to_server, &faults), pass(from_server, to_node, &faults))
                });
            }
        });
        proxy
    }
}

/// Copies NATS commands one at a time. It ends with an error when either side hangs up.
async fn pass(
    from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    faults: &Faults,
) -> std::io::Result<()> {
    let mut from = BufReader::new(from);
    loop {
        let mut line = String::new();
        if from.read_line(&mut line).await? == 0 {
            return Err(std::io::ErrorKind::UnexpectedEof.into());
        }
        let words: Vec<_> = line.split_whitespace().collect();
        let has_body = matches!(words[0], "PUB" | "HPUB" | "MSG" | "HMSG");
        let mut body =
            vec![0; if has_body { words[words.len() - 1].parse::<usize>().unwrap() + 2 } else { 0 }];
        from.read_exact(&mut body).await?;

        while faults.is_cut.load(Ordering::Relaxed) {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let is_membership =
            ["$KV.", "KV_waypost", "wp.link.", "wp.beat."].iter().any(|part| line.contains(part));
        if has_body && is_membership && faults.is_deaf.load(Ordering::Relaxed) {
            continue;
        }
        if line.starts_with("HPUB wp.log.") && faults.is_unfenced.load(Ordering::Relaxed) {
            let header = body.windows(13).position(|name| name == b"Nats-Expected").unwrap();
            body[header] = b'X';
        }
        to.write_all(&[line.as_bytes(), &body].concat()).await?;
    }
}
