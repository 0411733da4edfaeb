//! Data channels between two real stacks on loopback.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use tokio::net::UdpSocket;
use waypost_runtime::{ChannelSpec, Close, DataChannel, Message, Negotiate};
use waypost_testkit::soon;
use waypost_webrtc::{MAX_MESSAGE_BYTES, WebRtc, WebRtcOptions};

const SPEC: ChannelSpec = ChannelSpec::new("test", "");

fn stack() -> WebRtc {
    WebRtc::new(WebRtcOptions::loopback())
}

/// Two open ends. `edit` stands for the signaling server, and may change the offer.
async fn pair_with(edit: impl FnOnce(String) -> String) -> [Arc<dyn DataChannel>; 2] {
    let (offer, caller) = stack().offer(SPEC).await.unwrap();
    let (answer, callee) = stack().answer(SPEC, &edit(offer)).await.unwrap();
    caller.handle_answer(&answer);
    for end in [&caller, &callee] {
        soon("the channel to open", end.opened()).await.unwrap();
    }
    [caller, callee]
}

async fn pair() -> [Arc<dyn DataChannel>; 2] {
    pair_with(|offer| offer).await
}

async fn next(end: &Arc<dyn DataChannel>) -> Result<Message, Close> {
    soon("a message", end.recv()).await
}

#[tokio::test]
async fn the_largest_messages_pass_both_ways_and_a_larger_one_is_refused() {
    let [a, b] = pair().await;
    let messages: [Message; 3] =
        ["é".repeat(MAX_MESSAGE_BYTES / 2).into(), vec![0xff; MAX_MESSAGE_BYTES].into(), "end".into()];
    for (from, to) in [(&a, &b), (&b, &a)] {
        let refusal = from.send(vec![0; MAX_MESSAGE_BYTES + 1].into()).unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::InvalidInput);
        messages.iter().for_each(|message| from.send(message.clone()).unwrap());
        for message in &messages {
            assert!(next(to).await.as_ref() == Ok(message));
        }
    }
}

#[tokio::test]
async fn the_other_sides_smaller_limit_is_honoured() {
    let [_a, b] = pair_with(|offer| offer.replace("max-message-size:262144", "max-message-size:1000")).await;
    assert_eq!(b.opened().await, Ok(1000));
    assert!(b.send(vec![0; 1001].into()).is_err());
}

#[tokio::test]
async fn a_side_that_hides_behind_a_local_name_still_connects() {
    let [a, b] = pair_with(|offer| {
        assert!(offer.contains(" 127.0.0.1 "));
        offer.replace(" 127.0.0.1 ", " 1f4712db-ea17-4bcf-a596-105139dfd8bf.local ")
    })
    .await;
    b.send("found you".into()).unwrap();
    assert_eq!(next(&a).await, Ok("found you".into()));
}

#[tokio::test]
async fn a_reader_that_waits_stops_the_sender_and_loses_nothing() {
    let [a, b] = pair().await;
    let mut sent = 0u8;
    while tokio::time::timeout(Duration::from_millis(700), a.writable()).await.is_ok() {
        a.send(vec![sent; 65_536].into()).unwrap();
        sent += 1;
        assert!(sent < 48, "3 MiB went to a reader that reads nothing");
    }
    assert!(a.drained().now_or_never().is_none());
    for index in 0..sent {
        assert!(next(&b).await == Ok(vec![index; 65_536].into()));
    }
    soon("the acknowledgement", a.drained()).await.unwrap();
}

#[tokio::test]
async fn the_send_queue_has_a_limit() {
    let [a, _b] = pair().await;
    let message = Message::from(vec![0; MAX_MESSAGE_BYTES]);
    // Nothing leaves before this task yields, and 32 of these fill the 8 MiB.
    (0..32).for_each(|_| a.send(message.clone()).unwrap());
    assert_eq!(a.send(message).unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[tokio::test]
async fn what_was_sent_before_a_drop_arrives_before_the_close() {
    let [a, b] = pair().await;
    a.send(vec![7; 50_000].into()).unwrap();
    drop(a);
    assert!(next(&b).await == Ok(vec![7; 50_000].into()));
    assert_eq!(next(&b).await.unwrap_err().code(), Close::NORMAL);
    assert!(b.send("late".into()).is_err());
}

#[tokio::test]
async fn a_certificate_that_was_not_announced_opens_nothing() {
    let fingerprint = |sdp: &str| sdp.lines().find(|line| line.contains("fingerprint")).unwrap().to_owned();
    let ((offer, caller), (other, _)) =
        (stack().offer(SPEC).await.unwrap(), stack().offer(SPEC).await.unwrap());
    let forged = offer.replace(&fingerprint(&offer), &fingerprint(&other));
    let (answer, callee) = stack().answer(SPEC, &forged).await.unwrap();
    caller.handle_answer(&answer);
    assert!(soon("the refusal", callee.opened()).await.unwrap_err().reason().contains("fingerprint"));
}

#[tokio::test]
async fn bad_descriptions_are_refused() {
    let (offer, _) = stack().offer(SPEC).await.unwrap();
    let without = |word: &str| offer.split_inclusive('\n').filter(|line| !line.contains(word)).collect();
    let with_audio = format!("{offer}m=audio 9 UDP/TLS/RTP/SAVPF 0\r\n");
    for bad in [String::new(), "é".repeat(70_000), with_audio, without("fingerprint"), without("ice-pwd")] {
        assert_eq!(stack().answer(SPEC, &bad).await.err().unwrap().kind(), ErrorKind::InvalidData);
        let (_, caller) = stack().offer(SPEC).await.unwrap();
        caller.handle_answer(&bad);
        assert_eq!(soon("the refusal", caller.opened()).await.unwrap_err().code(), Close::POLICY);
    }
}

#[tokio::test]
async fn a_description_may_have_64_kib() {
    let (offer, _caller) = stack().offer(SPEC).await.unwrap();
    for (bytes, is_taken) in [(65_536, true), (65_537, false)] {
        let padded = offer.clone() + &"\n".repeat(bytes - offer.len());
        assert_eq!(stack().answer(SPEC, &padded).await.is_ok(), is_taken);
    }
}

#[tokio::test]
async fn an_answerer_checks_64_candidates_of_up_to_1024_bytes_unprompted() {
    let (offer, _) = stack().offer(SPEC).await.unwrap();
    let offer: String = offer.split_inclusive('\n').filter(|line| !line.starts_with("a=candidate")).collect();
    let (_, callee) = stack().answer(SPEC, &offer).await.unwrap();
    let mut sockets = Vec::new();
    for index in 0..66 {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        // Those that must be passed over have the highest priority, so they would be checked first.
        let (port, priority) = (socket.local_addr().unwrap().port(), if index % 65 == 0 { 9999 } else { 9 });
        let line = format!("candidate:{index} 1 udp {priority} 127.0.0.1 {port} typ host");
        callee.handle_candidate(&format!("{line:0$}", if index == 0 { 1025 } else { 1024 }));
        sockets.push(socket);
    }
    for socket in &sockets[1..65] {
        soon("a check", socket.recv(&mut [0; 1500])).await.unwrap();
    }
    assert!([0, 65].iter().all(|&index| sockets[index].try_recv(&mut [0; 1500]).is_err()));
}

#[tokio::test]
async fn an_offer_that_nobody_answers_times_out() {
    let mut options = WebRtcOptions::loopback();
    options.connect_timeout = Duration::from_millis(20);
    let (_, caller) = WebRtc::new(options).offer(SPEC).await.unwrap();
    assert_eq!(soon("the time limit", caller.opened()).await.unwrap_err().code(), Close::DROPPED);
}

#[tokio::test]
async fn stray_datagrams_do_no_harm() {
    let mut port = 0;
    let [a, b] = pair_with(|offer| {
        let candidate = offer.lines().find(|line| line.starts_with("a=candidate")).unwrap();
        port = candidate.split(' ').nth(5).unwrap().parse().unwrap();
        offer
    })
    .await;
    let stray = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    for (first, length) in
        [0, 1, 21, 22, 23, 128].into_iter().flat_map(|first| [0, 1, 20, 3000].map(|n| (first, n)))
    {
        stray.send_to(&vec![first; length], ("127.0.0.1", port)).await.unwrap();
    }
    b.send("still here".into()).unwrap();
    assert_eq!(next(&a).await, Ok("still here".into()));
}

/// The server is a stand-in on loopback, and the offer goes nowhere.
#[tokio::test]
async fn a_stun_server_adds_a_candidate_unless_the_channel_is_local() {
    let server = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let mut options = WebRtcOptions::loopback();
    options.stun_servers = vec![format!("stun:{}", server.local_addr().unwrap())];
    tokio::spawn(async move {
        let mut request = [0; 20];
        while let Ok((_, client)) = server.recv_from(&mut request).await {
            let mapped = [0, 0x20, 0, 8, 0, 1, 0x21, 0x12 ^ 99, 0x21 ^ 127, 0x12, 0xa4, 0x42 ^ 9];
            server.send_to(&[&[1, 1, 0, 12], &request[4..], &mapped].concat(), client).await.unwrap();
        }
    });
    let stack = WebRtc::new(options);
    assert!(stack.offer(SPEC).await.unwrap().0.contains(" 127.0.0.9 99 typ srflx"));
    assert!(!stack.offer(SPEC.local_only()).await.unwrap().0.contains("srflx"));
}
