//! Waypost against headless Chromium. The scenes are in `browser/scenes.mjs`.

use std::process::Command;

use waypost::localbolt::peer::{Identity, OutgoingFile, Session};
use waypost_testkit::{Process, eventually, soon, workspace};

use super::bolt_library::builder;
use super::{Server, runtime};
use crate::WAYPOST;

fn start(scene: &str, more: &[&str]) -> Process {
    let script = workspace().join("gateways/waypost/tests/node/webrtc/browser/scenes.mjs");
    Process::spawn(Command::new("node").arg(script).args([scene, WAYPOST]).args(more))
}

#[test]
#[ignore = "run by make interop"]
fn bolt_send_reaches_a_browser_and_hears_its_objection() {
    assert!(start("sending", &[]).wait().success());
}

#[test]
#[ignore = "run by make interop"]
fn bolt_receive_keeps_only_a_browsers_whole_and_true_files() {
    assert!(start("receiving", &[]).wait().success());
}

#[test]
#[ignore = "run by make interop"]
fn a_mesh_with_a_browser_outlives_its_signaling_server() {
    assert!(start("mesh", &[]).wait().success());
}

#[tokio::test]
#[ignore = "run by make interop"]
async fn files_pass_both_ways_in_both_roles_with_matching_sas() {
    let (server, runtime, inbox) = (Server::start().await, runtime(), tempfile::tempdir().unwrap());
    let identity = Identity::with_code("ECHO23".parse().unwrap());
    let peer = builder(&server.url).identity(identity).start(&runtime).await.unwrap();
    let mut browser = start("echo", &[&server.url]);
    let echo = async |session: Session| {
        let file = session.next_file().await.unwrap().unwrap();
        let path = file.save_into(inbox.path()).finished().await.unwrap();
        session.send(OutgoingFile::new(path).unwrap()).await.unwrap().finished().await.unwrap();
        session.finish().await.unwrap();
        session.sas().to_string()
    };
    let page = eventually("the page", async || peer.devices().pop()).await;
    let as_offerer = soon("an echo", echo(peer.connect(page.code).await.unwrap())).await;
    let request = soon("a request", peer.next_request()).await.unwrap();
    let as_answerer = soon("an echo", echo(request.accept().await.unwrap())).await;

    assert!(browser.wait().success());
    assert_eq!(
        [browser.wait_for("answerer SAS"), browser.wait_for("offerer SAS")],
        [as_offerer, as_answerer]
    );
}
