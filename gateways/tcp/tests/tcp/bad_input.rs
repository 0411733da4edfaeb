//! Each kind of bad input closes its own connection, is counted, and leaves a bystander's session alone.

use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep};
use waypost_peernet::{Access, Options, PeerNet, Session, Term};
use waypost_tcp::Tcp;

use crate::raw::{Raw, call, framed, pipe_to, read_frame};
use crate::support::*;

const MAX_FRAME: u32 = 1 << 20;

async fn assert_only_cost(server: &PeerNet, bystander: &Session, reason: &str, before: u64) {
    until(|| drops(server, reason) > before).await;
    assert_eq!(drops(server, reason), before + 1, "{reason}");
    assert_echoes(bystander).await;
}

#[tokio::test]
async fn bad_handshakes() {
    let server = node();
    let bystander = connect(&node(), &server).await;
    for (bytes, reason) in [
        ((MAX_FRAME + 1).to_be_bytes().to_vec(), "oversized"),
        (103u32.to_be_bytes().to_vec(), "oversized"),
        (framed(&[]), "bad_handshake"),
        (framed(&[9; 32]), "bad_handshake"),
        (framed(&Term::binary([9; 31]).to_bytes()), "bad_handshake"),
        (framed(&Term::binary([0; 32]).to_bytes()), "bad_handshake"),
    ] {
        let before = drops(&server, reason);
        let mut stream = TcpStream::connect(listen(&server)).await.unwrap();
        stream.write_all(&bytes).await.unwrap();
        assert_eq!(read_frame(&mut stream).await, None);
        assert_only_cost(&server, &bystander, reason, before).await;
    }

    let mut stranger = Raw::handshake(TcpStream::connect(listen(&server)).await.unwrap()).await;
    stranger.send(&call(1, "echo", Term::nil())).await;
    assert_eq!(stranger.receive().await, None);
    assert_only_cost(&server, &bystander, "untrusted", 0).await;
}

#[tokio::test]
async fn bad_frames() {
    type Make = fn(&mut Raw) -> Vec<u8>;
    fn quiet() -> Vec<u8> {
        Term::tuple([atom("send"), atom("echo"), "payload".into()]).to_bytes()
    }
    let cases: [(Make, &str); 11] = [
        (|_| (MAX_FRAME + 1).to_be_bytes().to_vec(), "oversized"),
        (|_| framed(&[]), "bad_tag"),
        (
            |raw| raw.seal(&quiet()).iter().enumerate().map(|(i, byte)| byte ^ u8::from(i == 25)).collect(),
            "bad_tag",
        ),
        (|raw| raw.seal(&quiet()).repeat(2), "bad_tag"),
        (|raw| [raw.seal(&quiet()), raw.seal(&quiet())][1].clone(), "bad_tag"),
        (|raw| raw.seal(&[]), "bad_term"),
        (|raw| raw.seal(&[131, 108, 255, 255, 255, 255, 106]), "bad_term"),
        (|raw| raw.seal(&[vec![131], [104, 1].repeat(300_000), vec![106]].concat()), "bad_term"),
        (|raw| raw.seal(&Term::tuple([atom("ping"), 1.into()]).to_bytes()), "bad_envelope"),
        (|raw| raw.seal(&Term::tuple([atom("send"), "echo".into(), 1.into()]).to_bytes()), "bad_envelope"),
        (|raw| raw.seal(&Term::tuple(vec![Term::list([]); 100_000]).to_bytes()), "bad_envelope"),
    ];
    let server = node();
    let bystander = connect(&node(), &server).await;
    for (make, reason) in cases {
        let before = drops(&server, reason);
        let mut raw = Raw::connect(&server).await;
        raw.assert_answers_ping().await;
        let bytes = make(&mut raw);
        raw.write(&bytes).await;
        assert_eq!(raw.receive().await, None, "{reason}");
        assert_only_cost(&server, &bystander, reason, before).await;
    }
}

#[test]
fn a_hostile_frame_is_the_only_large_allocation() {
    let tokio = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (server, mut raw) = tokio.block_on(async {
        let server = node();
        let mut raw = Raw::connect(&server).await;
        raw.assert_answers_ping().await;
        (server, raw)
    });
    let count = MAX_FRAME - 22;
    let frame = raw.seal(&[&[131, 105][..], &count.to_be_bytes(), &vec![106; count as usize]].concat());
    let used = allocation_counter::measure(|| {
        tokio.block_on(async {
            raw.stream.write_all(&frame).await.unwrap();
            assert_eq!(raw.receive().await, None);
        });
    });
    assert_eq!(drops(&server, "bad_envelope"), 1);
    // The slack is the read buffer that the frame's buffer grew from.
    assert!((1 << 20..(1 << 20) + 48 * 1024).contains(&used.bytes_max), "{used:?}");
}

#[tokio::test(start_paused = true)]
async fn a_silent_handshake_times_out() {
    let server = node_with(Tcp, Options::default());
    let start = Instant::now();
    let (mut before_m1, mut before_m3) = (pipe_to(&server), Raw::handshake(pipe_to(&server)).await);
    assert_eq!(read_frame(&mut before_m1).await, None);
    assert_eq!(before_m3.receive().await, None);
    assert_eq!(start.elapsed().as_secs(), 10);
    assert_eq!(drops(&server, "handshake_timeout"), 2);
}

#[tokio::test(start_paused = true)]
async fn silent_strangers_cannot_lock_out_a_peer() {
    let mut options = options();
    options.max_handshakes = 4;
    let server = node_with(Tcp, options);
    let _strangers = [(); 4].map(|()| pipe_to(&server));
    sleep(Duration::from_secs(1)).await;
    Raw::attach(&server).await;
    assert_eq!(drops(&server, "too_many_handshakes"), 1);
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_never_reads_is_slowed_and_then_dropped() {
    let server = node();
    server.expose("large", Access::trusted(), |_, _| async { Term::binary(vec![0; 500_000]) }).unwrap();
    let mut raw = Raw::attach(&server).await;
    let mut accepted = 0;
    loop {
        let frame = raw.seal(&call(1, "large", Term::binary([0; 1000])).to_bytes());
        if soon(raw.stream.write_all(&frame)).await.is_err() {
            break;
        }
        accepted += 1;
        assert!(accepted < 1200, "the node keeps reading");
    }
    let started = server.runtime().metrics().counter("peernet_requests", "", &[]).get();
    assert_eq!((started, drops(&server, "unresponsive")), (1, 1));
}
