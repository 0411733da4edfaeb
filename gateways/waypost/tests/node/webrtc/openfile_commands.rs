//! `waypost openfile`.

use std::io::{Seek, Write};
use std::process::{Command, Output};

use waypost_testkit::Process;

use super::{Desk, command, names_in};
use crate::support::{error_of, output_of};

impl Desk {
    fn openfile(&self, action: &str, words: &[&str]) -> Command {
        let url = format!("{}/session/g%C3%A9", self.node.url);
        let mut command = command(self.directory.path(), &[&["openfile", action, &url], words].concat());
        command.current_dir(&self.directory);
        command
    }

    fn pipe(&self, words: &[&str], input: impl AsRef<[u8]>) -> Output {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(input.as_ref()).and_then(|()| file.rewind()).unwrap();
        self.openfile("join", words).stdin(file).output().unwrap()
    }
}

fn printed(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn ops_pass_from_one_pipe_to_the_others_in_either_topology() {
    for topology in [&[][..], &["--mesh"]] {
        let desk = Desk::new();
        let mut follower = Process::spawn(&mut desk.openfile("join", &[topology, &["--follow"]].concat()));
        follower.wait_for("Joined as");
        assert_eq!(printed(desk.pipe(topology, "\u{feff}{\"z\": 1.0, \"a\": \"é\"}\r\n\r\n{\"n\":2}")), "");
        follower.wait_for("{\"n\":2}");

        let utf16: Vec<u8> = "\u{feff}{\"n\":3}\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(printed(desk.pipe(topology, utf16)), "{\"a\":\"é\",\"z\":1}\n{\"n\":2}\n");
        follower.wait_for("{\"n\":3}");
        follower.terminate();
        assert!(follower.wait().success());
        assert_eq!(follower.output().lines().filter(|line| line.starts_with('{')).count(), 3);
    }
}

#[test]
fn ops_for_an_empty_mesh_are_not_lost_in_silence() {
    let output = Desk::new().pipe(&["--mesh"], "{}");
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("ops reached nobody"));
}

#[test]
fn a_bad_line_is_named_and_the_ops_before_it_are_kept() {
    let desk = Desk::new();
    for (n, bad) in
        [&b"[1]"[..], b"{\"a\":1,\"a\":2}", b"{\"a\":", b"{\"a\":\"caf\xe9\"}"].into_iter().enumerate()
    {
        let output =
            desk.pipe(&[], [format!("{{\"n\":{n}}}\n\n").as_bytes(), bad, b"\n{\"after\":1}\n"].concat());
        assert_eq!(output.status.code(), Some(1));
        assert!(String::from_utf8_lossy(&output.stderr).contains("error: line 3 is no"));
    }
    assert_eq!(output_of(&mut desk.openfile("export", &[])), "{\"n\":0}\n{\"n\":1}\n{\"n\":2}\n{\"n\":3}\n");
}

#[test]
fn export_saves_a_whole_log_and_nothing_of_a_session_that_it_cannot_have() {
    let desk = Desk::new();
    assert!(error_of(&mut desk.openfile("export", &["-o", "log"])).contains("no session \"gé\""));
    let log: String = (0..5000).map(|n| format!("{{\"n\":{n}}}\n")).collect();
    assert_eq!(printed(desk.pipe(&["--secret", "sesame"], &log)), "");
    assert!(error_of(&mut desk.openfile("export", &["-o", "log"])).contains("auth-failed"));
    assert_eq!(names_in(&desk.directory), ["data"]);

    output_of(desk.openfile("export", &["-o", "log"]).env("WAYPOST_SESSION_SECRET", "sesame"));
    assert!(std::fs::read_to_string(desk.directory.path().join("log")).unwrap() == log);
}
