//! A WebSocket proxy that mistreats one of the messages on their way to the clients.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    None,
    Drop,
    Repeat,
    /// Holds it until the next has passed.
    Swap,
    Alter,
    /// Changes the first member after `type`, which says who sent it.
    Forge,
    Cut,
    Stall(Duration),
    /// No fault: every message is written anew, with a member added, and followed by a line end.
    Reformat,
}

pub(crate) struct Proxy {
    pub(crate) url: String,
    pub(crate) state: Arc<Mutex<State>>,
}

pub(crate) struct State {
    pub(crate) server: String,
    pub(crate) clients: BTreeSet<IpAddr>,
    fault: Fault,
}

impl Proxy {
    pub(crate) async fn start(server: &str, fault: Fault) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("ws://{}", listener.local_addr().unwrap());
        let state = Arc::new(Mutex::new(State { server: server.into(), clients: BTreeSet::new(), fault }));
        let shared = state.clone();
        tokio::spawn(async move {
            while let Ok((client, address)) = listener.accept().await {
                shared.lock().clients.insert(address.ip());
                tokio::spawn(carry(client, shared.clone()));
            }
        });
        Self { url, state }
    }
}

async fn carry(mut client: TcpStream, state: Arc<Mutex<State>>) -> io::Result<()> {
    let address = state.lock().server.replace("ws://", "");
    let mut server = TcpStream::connect(address).await?;
    let ((mut from_client, mut to_client), (from_server, mut to_server)) = (client.split(), server.split());
    let downwards = async {
        let (mut from_server, mut head, mut held) = (BufReader::new(from_server), Vec::new(), None);
        while !head.ends_with(b"\r\n\r\n") && from_server.read_until(b'\n', &mut head).await? > 0 {}
        to_client.write_all(&head).await?;
        loop {
            let (kind, mut payload) = read_frame(&mut from_server).await?;
            let stamp = payload.iter().position(|&byte| byte == b'~').filter(|_| kind == TEXT);
            let fault = match (stamp, &mut state.lock().fault) {
                (None, _) => Fault::None,
                (_, Fault::Reformat) => Fault::Reformat,
                (_, fault) => std::mem::replace(fault, Fault::None),
            };
            match fault {
                Fault::None => {}
                Fault::Drop => continue,
                Fault::Repeat => to_client.write_all(&frame(kind, &payload)).await?,
                Fault::Swap => {
                    held = Some(payload);
                    continue;
                }
                Fault::Alter => payload[stamp.unwrap() + 20] = b'!',
                Fault::Forge => {
                    let quotes = (0..payload.len()).filter(|&at| payload[at] == b'"');
                    let opening = quotes.skip(4).nth(2).unwrap();
                    payload[opening + 1] = b'!';
                }
                Fault::Cut => return Ok(()),
                Fault::Stall(time) => tokio::time::sleep(time).await,
                Fault::Reformat => {
                    let mut message: serde_json::Value = serde_json::from_slice(&payload)?;
                    message["via"] = "proxy".into();
                    payload = (serde_json::to_string_pretty(&message)?.replace('\n', " ") + "\n").into();
                }
            }
            to_client.write_all(&frame(kind, &payload)).await?;
            if let Some(held) = held.take_if(|_| stamp.is_some()) {
                to_client.write_all(&frame(kind, &held)).await?;
            }
        }
    };
    tokio::select! { end = downwards => end, end = tokio::io::copy(&mut from_client, &mut to_server) => end.map(drop) }
}

async fn read_frame(server: &mut (impl AsyncRead + Unpin)) -> io::Result<(u8, Vec<u8>)> {
    let kind = server.read_u8().await?;
    let length = match server.read_u8().await? {
        126 => server.read_u16().await?,
        short => short.into(),
    };
    let mut payload = vec![0; length.into()];
    server.read_exact(&mut payload).await?;
    Ok((kind, payload))
}

fn frame(kind: u8, payload: &[u8]) -> Vec<u8> {
    match u16::try_from(payload.len()).unwrap().to_be_bytes() {
        [0, short @ ..126] => [&[kind, short], payload].concat(),
        [high, low] => [&[kind, 126, high, low], payload].concat(),
    }
}

const TEXT: u8 = 0x81;
