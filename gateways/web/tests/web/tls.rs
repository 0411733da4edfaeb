//! TLS, and certificates that change under open sockets.

use std::path::Path;
use std::time::Duration;

use futures::{SinkExt, StreamExt};
use waypost_runtime::{Dial, Message, Runtime};
use waypost_testkit::{eventually, soon};
use waypost_web::{Dialer, TlsSettings, WebSettings};

use crate::support::{Server, bind};

/// Writes a new certificate and key, and returns a dialer that trusts only them.
fn issue(directory: &Path) -> Dialer {
    let issued = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    std::fs::write(directory.join("cert.pem"), issued.cert.pem()).unwrap();
    std::fs::write(directory.join("key.pem"), issued.signing_key.serialize_pem()).unwrap();
    Dialer::default().with_authorities(&directory.join("cert.pem")).unwrap()
}

#[tokio::test]
async fn a_new_certificate_is_taken_up_without_dropping_a_socket() {
    let directory = tempfile::tempdir().unwrap();
    let (old, mut settings) = (issue(directory.path()), TlsSettings::default());
    (settings.certificate, settings.key) =
        (Some(directory.path().join("cert.pem")), Some(directory.path().join("key.pem")));
    settings.reload_interval = Duration::from_millis(20);
    let server = Server::serve(
        Runtime::builder().workers(2),
        bind(&WebSettings::default()).with_tls(&settings).unwrap(),
    );
    // It has no session to resume, which would skip the certificate.
    let also_old = Dialer::default().with_authorities(&directory.path().join("cert.pem")).unwrap();
    let mut sockets = Vec::new();
    for room in 0..4 {
        sockets.push(old.dial(&format!("{}/{room}", server.url)).await.unwrap());
    }

    let new = issue(directory.path());
    eventually("the new certificate", async || new.dial(&server.url).await.ok().map(drop)).await;
    assert!(also_old.dial(&server.url).await.is_err());
    let large = Message::from(vec![7; 1 << 20]);
    for (sender, receiver) in &mut sockets {
        sender.send(large.clone()).await.unwrap();
        assert!(soon("the echo", receiver.next()).await == Some(Ok(large.clone())));
    }

    std::fs::write(directory.path().join("key.pem"), rcgen::KeyPair::generate().unwrap().serialize_pem())
        .unwrap();
    assert!(settings.check().unwrap_err().to_string().contains("does not go with"));
}
