//! Who is let in.

use std::num::NonZeroUsize;

use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};
use waypost_runtime::{Env, Runtime, RuntimeSettings};
use waypost_testkit::{Client, eventually, http};
use waypost_web::{AccessSettings, WebSettings};

use crate::support::{Server, bind};

/// "ok", the HTTP status of a refusal, or the close code.
async fn outcome(url: &str, headers: &[(&'static str, &str)]) -> String {
    match Client::connect_with(url, headers).await {
        Ok(mut client) => {
            client.try_send("ok").await;
            client.next().await.unwrap_or_else(|code| code.to_string())
        }
        Err(error) => error.chars().filter(char::is_ascii_digit).collect(),
    }
}

#[tokio::test]
async fn requests_that_are_no_upgrades_get_plain_answers() {
    let server = Server::start();
    let status = async |headers: &[(&str, &str)]| http(&server.address, "GET /echo", headers, "").await.0;
    assert_eq!(status(&[]).await, 200);
    assert_eq!(status(&[("Upgrade", "websocket"), ("Sec-WebSocket-Version", "8")]).await, 426);
    assert_eq!(status(&[("Upgrade", "websocket"), ("Sec-WebSocket-Version", "13")]).await, 400);
    assert_eq!(status(&[("Cookie", &"x".repeat(16_000))]).await, 200);
    assert_eq!(status(&[("Cookie", &"x".repeat(16_400))]).await, 431);
    // Every request has two headers besides.
    assert_eq!([status(&[("A", "b"); 98]).await, status(&[("A", "b"); 99]).await], [200, 431]);
    assert_eq!(outcome(&format!("{}es", server.url), &[]).await, "404");
}

#[tokio::test]
async fn connections_are_limited_in_all_and_per_address() {
    let (mut limits, mut settings) = (RuntimeSettings::default(), WebSettings::default());
    (limits.max_connections, settings.max_connections_per_address) = (3, NonZeroUsize::new(2));
    let server = Server::serve(Runtime::builder().workers(1).settings(limits), bind(&settings));
    let connect = async |address| Client::connect_with(&server.url, &[("X-Forwarded-For", address)]).await;

    let (first, _second) = (connect("2001:db8::1").await.unwrap(), connect("2001:db8::2").await.unwrap());
    assert!(connect("2001:db8::3").await.err().unwrap().contains("429"));
    let _third = eventually("a free place", async || connect("203.0.113.1").await.ok()).await;
    assert!(connect("203.0.113.2").await.is_err());
    assert!(server.metric("waypost_drops_total", "connection_limit") >= 1.0);
    drop(first);
    eventually("a free place", async || connect("2001:db8::3").await.ok()).await;
}

#[tokio::test]
async fn only_listed_origins_may_connect() {
    let mut settings = WebSettings::default();
    settings.allowed_origins = vec!["https://app.example/".into()];
    let server = Server::serve(Runtime::builder().workers(1), bind(&settings));
    assert_eq!(outcome(&server.url, &[]).await, "ok");
    assert_eq!(outcome(&server.url, &[("Origin", "https://APP.example")]).await, "ok");
    for origin in ["https://app.example.evil.example", "http://app.example", "null"] {
        assert_eq!(outcome(&server.url, &[("Origin", origin)]).await, "403");
    }
}

#[tokio::test]
async fn tokens_are_static_or_signed_and_may_be_limited_to_a_room() {
    let (directory, pair) =
        (tempfile::tempdir().unwrap(), rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap());
    let mut access = AccessSettings::default();
    (access.tokens, access.room_tokens) =
        (vec!["any room".into()], [("a".to_owned(), "only-a".into())].into());
    (access.jwt_secret, access.jwt_audience) = (Some("secret".into()), Some("relay".into()));
    std::fs::write(access.jwt_public_key.insert(directory.path().join("key.pem")), pair.public_key_pem())
        .unwrap();
    let server = Server::serve(
        Runtime::builder().workers(1),
        bind(&WebSettings::default()).with_access(&access).unwrap(),
    );

    let now = Env::default().unix_millis() / 1000;
    let sign = |algorithm, key: EncodingKey, claims: Value| {
        jsonwebtoken::encode(&Header::new(algorithm), &claims, &key).unwrap()
    };
    let hmac =
        |secret: &str, claims| sign(Algorithm::HS256, EncodingKey::from_secret(secret.as_bytes()), claims);
    let valid = || json!({ "exp": now + 600, "aud": "relay" });
    for (token, expected) in [
        ("any%20room".to_owned(), ["ok", "ok"]),
        ("only-a".to_owned(), ["ok", "1008"]),
        (String::new(), ["401", "401"]),
        (hmac("secret", valid()), ["ok", "ok"]),
        (hmac("secret", json!({ "exp": now + 600, "aud": "relay", "room": "b" })), ["1008", "ok"]),
        (hmac("secret", json!({ "exp": now - 600, "aud": "relay" })), ["401", "401"]),
        (hmac("secret", json!({ "aud": "relay" })), ["401", "401"]),
        (hmac("secret", json!({ "exp": now + 600 })), ["401", "401"]),
        (hmac(&pair.public_key_pem(), valid()), ["401", "401"]),
        (
            sign(
                Algorithm::ES256,
                EncodingKey::from_ec_pem(pair.serialize_pem().as_bytes()).unwrap(),
                valid(),
            ),
            ["ok", "ok"],
        ),
    ] {
        for (room, expected) in ["a", "b"].into_iter().zip(expected) {
            assert_eq!(
                outcome(&format!("{}/{room}?v=1&access_token={token}", server.url), &[]).await,
                expected,
                "{token} {room}"
            );
        }
    }
    assert_eq!(outcome(&server.url, &[("Authorization", "bearer any room")]).await, "ok");
}
