//! Our dialer against an acceptor built on OTP's crypto and term codec.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use waypost_peernet::{CloseReason, Error, PeerNet, PublicKey, Session, Term, Value};

use crate::support::*;

async fn dial(node: &PeerNet, trusted: PublicKey, minor_version: &str) -> (Child, Result<Session, Error>) {
    let mut erlang = Command::new("escript")
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/tcp/acceptor.escript"))
        .args([&trusted.to_string(), minor_version])
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .expect("escript, from erlang-base, is installed");
    let mut line = String::new();
    soon(BufReader::new(erlang.stdout.as_mut().unwrap()).read_line(&mut line)).await.unwrap();
    let (port, key) = line.split_once(' ').unwrap();
    let key = key.parse().expect(&line);
    node.trust_until_restart(key).unwrap();
    (erlang, node.connect(key, format!("127.0.0.1:{port}")).await)
}

#[tokio::test]
#[ignore = "run by make interop"]
async fn erlang_and_rust_agree_on_every_kind_of_term() {
    // Floats as text; atoms as Latin-1, like OTP 25; atoms as UTF-8, like OTP 26.
    for minor_version in ["0", "1", "2"] {
        let node = node();
        let (_erlang, session) = dial(&node, node.public_key(), minor_version).await;
        let session = session.unwrap();

        let Value::List(samples) = session.call("samples", 0).await.unwrap().value() else { panic!() };
        let respelled = samples.iter().map(|sample| {
            let Value::Tuple(pair) = sample.value() else { panic!("{sample:?}") };
            // A fun's insides are opaque, so its atoms keep their spelling.
            if pair[0].to_bytes()[1] != 112 {
                assert_eq!(Term::binary(pair[0].to_bytes()), pair[1], "{:?}", pair[0]);
            }
            json(&pair[0].to_json())
        });
        assert_eq!(session.call("are_samples", Term::list(respelled)).await.unwrap(), true.into());

        let ours = Term::serialize(&(Ok::<_, ()>(-1.5), "hi", vec![1, 300], None::<u8>, u64::MAX)).unwrap();
        let described = r#"{{ok,-1.5},<<"hi">>,[1,300],nil,18446744073709551615}"#;
        assert_eq!(session.call("describe", ours).await.unwrap(), described.into());

        let long = Term::list(vec![Term::from("again"); 1000]);
        let packed: Vec<u8> = session.call("compressed", long.clone()).await.unwrap().deserialize().unwrap();
        assert_eq!((packed[1], Term::from_bytes(packed).unwrap()), (80, long));
    }
}

#[tokio::test]
#[ignore = "run by make interop"]
async fn calls_sends_and_errors_cross_in_both_directions() {
    let node = node();
    let (_erlang, session) = dial(&node, node.public_key(), "1").await;
    let session = session.unwrap();

    let large = Term::binary((0..900 * 1024).map(|index| index as u8).collect::<Vec<_>>());
    assert!(session.call("echo", large.clone()).await.unwrap() == large);
    let echoes = futures::future::try_join_all((0..300).map(|n| session.call("echo", n))).await.unwrap();
    assert_eq!(echoes, (0..300).map(Term::from).collect::<Vec<_>>());
    session.send("remember", "this").await.unwrap();
    assert_eq!(session.call("recall", 0).await.unwrap(), "this".into());
    assert!(matches!(session.call("undefined", 0).await, Err(Error::NoSuchHandle)));
    assert!(matches!(session.call("crash", 0).await, Err(Error::HandlerCrash(_))));

    for (handle, expected) in [("echo", ("ok", 5.into())), ("absent", ("error", atom("no_such_handle")))] {
        let result = session.call("call_back", Term::tuple([handle.into(), 5.into()])).await.unwrap();
        assert_eq!(result, Term::tuple([atom(expected.0), expected.1]));
    }
}

#[tokio::test]
#[ignore = "run by make interop"]
async fn a_refusal_by_hanging_up_is_reported() {
    let (_erlang, session) = dial(&node(), [1; 32].into(), "1").await;
    assert!(matches!(session, Err(Error::Closed(CloseReason::Refused))), "{session:?}");
}
