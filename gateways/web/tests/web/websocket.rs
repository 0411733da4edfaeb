//! RFC 6455, heartbeats and slow peers.

use futures::{SinkExt, StreamExt};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use waypost_runtime::{Dial, Message};
use waypost_testkit::{Client, frame, soon};
use waypost_web::Dialer;

use crate::support::{MAX_MESSAGE, Raw, Server, skip, with_own_clock};

#[tokio::test]
async fn fragments_are_joined_around_a_ping_and_the_close_follows_the_echo() {
    let server = Server::start();
    let mut client = Raw::connect(&server, "a", &frame(0x01, &"é".as_bytes()[..1])).await;
    client.write(&frame(0x89, b"there?")).await;
    assert_eq!(client.frame().await, (0x8a, b"there?".to_vec()));
    client
        .write(
            &[frame(0x80, &"é".as_bytes()[1..]), frame(0x88, &4000u16.to_be_bytes()), frame(0x81, b"late")]
                .concat(),
        )
        .await;
    assert_eq!(client.frame().await, (0x81, "é".into()));
    assert_eq!(client.close_code().await, 4000);
}

#[tokio::test]
async fn a_violation_closes_its_sender_alone() {
    let server = Server::start();
    let mut bystander = Client::connect(&format!("{}/a", server.url)).await;
    let header_of_a_huge_frame = frame(0x82, &vec![0; MAX_MESSAGE + 1])[..14].to_vec();
    for (bytes, code) in
        [(vec![0x81, 0x00], 1002), (frame(0x81, &[0xff]), 1007), (header_of_a_huge_frame, 1009)]
    {
        assert_eq!(Raw::connect(&server, "a", &bytes).await.close_code().await, code);
    }
    bystander.send("fine").await;
    assert_eq!(bystander.text().await, "fine");
    server.comes_to("waypost_drops_total", "echo", 3.0).await;
}

#[tokio::test]
async fn a_fast_sender_loses_nothing_at_any_size() {
    let server = Server::start();
    // Several rooms, so that some sockets move to the other worker.
    for room in 0..4 {
        let (mut sender, receiver) = Dialer::default().dial(&format!("{}/{room}", server.url)).await.unwrap();
        let sizes = [0, 125, 126, 65_535, 65_536, MAX_MESSAGE].into_iter().chain(0..1500);
        let messages: Vec<Message> = sizes.map(|size| vec![size as u8; size].into()).collect();
        let mut outgoing = futures::stream::iter(messages.clone()).map(Ok);
        let echoes = receiver.take(messages.len()).map(Result::unwrap).collect::<Vec<_>>();
        let (sent, echoes) =
            soon("the echoes", async { tokio::join!(sender.send_all(&mut outgoing), echoes) }).await;
        assert!(sent.is_ok() && echoes == messages);
    }
}

#[tokio::test]
async fn a_reader_that_stalls_is_evicted_without_a_gap() {
    let server = Server::start();
    let url = format!("{}/a", server.url);
    let mut stalled = Client::connect(&url).await;
    stalled.send("in").await;
    stalled.text().await;
    let (mut writer, mut count) = (Client::connect(&url).await, 0);
    while server.metric("waypost_drops_total", "slow_reader") == 0.0 {
        writer.send(format!("{count}{}", " ".repeat(500_000))).await;
        writer.text().await;
        count += 1;
        assert!(count < 200);
    }
    let (messages, _) = stalled.rest().await;
    assert!(
        messages.len() < count
            && messages.iter().enumerate().all(|(index, text)| text.trim() == index.to_string())
    );
}

#[tokio::test]
async fn what_was_sent_before_hanging_up_still_counts() {
    let server = Server::start();
    let mut reader = Client::connect(&format!("{}/a", server.url)).await;
    reader.send("in").await;
    reader.text().await;
    let mut writer = Raw::connect(&server, "a", &frame(0x81, b"last words")).await;
    writer.0.shutdown().await.unwrap();
    assert_eq!(reader.text().await, "last words");
    server.comes_to("waypost_connections", "echo", 1.0).await;
}

#[test]
fn a_peer_is_kept_while_it_answers_pings_and_dropped_when_it_does_not() {
    with_own_clock(async |server| {
        let mut client = Raw::connect(&server, "a", &frame(0x81, b"in")).await;
        client.frame().await;
        for _ in 0..3 {
            skip(45).await;
            assert_eq!(client.frame().await.0, 0x89);
            client.write(&[frame(0x8a, b""), frame(0x81, b"alive")].concat()).await;
            assert_eq!(client.frame().await, (0x81, b"alive".to_vec()));
        }
        skip(61).await;
        assert_eq!(client.frame().await.0, 0x89);
        assert_eq!(client.close_code().await, 1008);
        // The peer has not hung up, and gets five seconds to.
        assert_eq!(server.metric("waypost_connections", "echo"), 1.0);
        skip(6).await;
        server.comes_to("waypost_connections", "echo", 0.0).await;
    });
}

#[test]
fn a_handshake_that_dawdles_is_cut_off() {
    with_own_clock(async |server| {
        let begin = async || {
            let mut stream = TcpStream::connect(&server.address).await.unwrap();
            stream.write_all(b"GET /echo/a HTTP/1.1\r\n").await.unwrap();
            stream
        };
        let (mut dawdler, mut late) = (begin().await, begin().await);
        // Sockets are accepted in order, so the dawdler's deadline is set by now.
        Raw::connect(&server, "a", b"").await;
        skip(8).await;
        late.write_all(b"\r\n").await.unwrap();
        assert_eq!(soon("an answer", late.read_u8()).await.unwrap(), b'H');
        drop(late);
        skip(3).await;
        assert_eq!(soon("the end", dawdler.read(&mut [0])).await.unwrap(), 0);
        assert_eq!(server.metric("waypost_drops_total", "handshake_timeout"), 1.0);
    });
}
