//! `waypost bolt`.

use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use waypost_testkit::{PATIENCE, Process};

use super::{Desk, command, is_copy, names_in, random_file};
use crate::WAYPOST;
use crate::support::{error_of, output_of};

impl Desk {
    fn inbox(&self) -> PathBuf {
        self.directory.path().join("inbox")
    }

    fn file(&self, name: &str, size: usize) -> PathBuf {
        random_file(self.directory.path(), name, size)
    }

    fn bolt(&self, words: &[&str]) -> Command {
        let mut command = command(&self.directory.path().join("data"), &[&["bolt"], words].concat());
        command.current_dir(&self.directory).env("WAYPOST_BOLT_URL", &self.node.url);
        command
    }

    fn sender(&self, words: &[&str]) -> Command {
        self.bolt(&[&["send", "--to", "BOB234", "--yes"], words].concat())
    }

    /// `shell` ends in the command's place, so that it can set limits or pipe answers in.
    fn receiver_behind(&self, shell: &str, words: &[&str]) -> Process {
        let inner = self.bolt(&[&["receive", "--code", "BOB-234", "--dir", "inbox"], words].concat());
        let mut outer = Command::new("sh");
        outer.args(["-c", &format!("{shell} exec \"$0\" \"$@\""), WAYPOST]).args(inner.get_args());
        outer.envs(inner.get_envs().filter_map(|(name, value)| Some((name, value?))));
        let mut receiver = Process::spawn(outer.current_dir(&self.directory));
        assert_eq!(receiver.wait_for("Receiving into inbox as"), "BOB234");
        receiver
    }

    /// It has no name, so it shows only among the receiver's descriptors.
    fn wait_for_partial_file(&self, receiver: &Process) {
        let (started, descriptors) = (Instant::now(), format!("/proc/{}/fd", receiver.id()));
        let is_in_inbox = |name: &String| {
            std::fs::read_link(format!("{descriptors}/{name}"))
                .is_ok_and(|file| file.starts_with(self.inbox()))
        };
        while !names_in(&descriptors).iter().any(is_in_inbox) {
            assert!(started.elapsed() < PATIENCE);
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// A sparse file, far too long to be sent before the test steps in.
    fn long_file(&self) -> &'static str {
        std::fs::File::create(self.directory.path().join("long")).unwrap().set_len(256 << 20).unwrap();
        "long"
    }

    fn receiver(&self, words: &[&str]) -> Process {
        self.receiver_behind("", &[&["--yes"], words].concat())
    }
}

/// The line that says why a process exited with 1.
fn failure_of(process: &mut Process) -> String {
    assert_eq!(process.wait().code(), Some(1));
    process.wait_for("error: ")
}

#[test]
fn files_arrive_under_safe_new_names_and_both_sides_show_the_sas() {
    let desk = Desk::new();
    let (plain, hostile) = (desk.file("a.txt", 50_000), desk.file("..\\\x1b[2J.sh", 1));
    let mut receiver = desk.receiver_behind("yes |", &["--once", "--name", "Bob's \x1b"]);
    std::fs::write(desk.inbox().join("a.txt"), "mine").unwrap();
    assert_eq!(output_of(&mut desk.bolt(&["peers"])), "BOB234   local    desktop Bob's \\u{1b}\n");

    let mut sender = Process::spawn(desk.sender(&[]).args([&plain, &hostile]));
    assert!(sender.wait().success() && receiver.wait().success());
    assert_eq!(sender.wait_for("SAS:"), receiver.wait_for("SAS:"));
    assert_eq!(names_in(desk.inbox()), ["_[2J.sh", "a (1).txt", "a.txt"]);
    assert!(is_copy(plain, desk.inbox().join("a (1).txt")));
    assert_eq!(std::fs::read(desk.inbox().join("a.txt")).unwrap(), b"mine");
    assert!(receiver.output().contains("inbox/a (1).txt\n") && sender.output().contains("Sent a.txt"));
    assert!(!(receiver.output() + &sender.output()).contains('\x1b'));
}

#[test]
fn what_cannot_be_sent_is_refused_by_name_before_anything_else() {
    let mut desk = Desk::new();
    desk.file("good", 1);
    desk.file("void", 0);
    assert!(failure_of(&mut Process::spawn(&mut desk.sender(&["good"]))).contains("PEER_NOT_FOUND"));
    desk.node.kill();
    for (name, cause) in [("void", "it is empty"), ("data", "it is a directory"), ("absent", "No such file")]
    {
        assert!(
            error_of(&mut desk.sender(&["good", name])).contains(&format!("cannot send {name}: {cause}"))
        );
    }
    assert!(error_of(&mut desk.bolt(&["receive", "--dir", "good"])).contains("cannot write to good"));
    assert!(error_of(&mut desk.sender(&["good"])).contains("cannot connect to"));
    assert_eq!(desk.bolt(&["send", "good", "--to", "no good"]).output().unwrap().status.code(), Some(2));
}

#[test]
fn nothing_is_stored_without_both_confirmations() {
    let desk = Desk::new();
    desk.file("a", 1);
    let mut receiver = desk.receiver_behind("printf 'n\\ny\\nn\\n' |", &["--once"]);
    assert!(failure_of(&mut Process::spawn(&mut desk.sender(&["a"]))).contains("user_declined"));
    assert_eq!(Process::spawn(&mut desk.sender(&["a"])).wait().code(), Some(1));
    assert_eq!(failure_of(&mut receiver), "the SAS was not confirmed");
    assert!(names_in(desk.inbox()).is_empty());
}

#[test]
fn a_receiver_goes_on_after_a_failed_session_and_a_changed_key_must_be_forgotten() {
    let desk = Desk::new();
    desk.file("small", 10);
    desk.file("large", 2000);
    let mut receiver = desk.receiver(&["--max-size", "1KiB", "--dialect", "web"]);
    let as_ann = |home: &str, file: &str| {
        Process::spawn(&mut desk.sender(&[file, "--code", "ANN234", "--data-dir", home]))
    };
    assert!(failure_of(&mut as_ann("laptop", "large")).contains("LIMIT_EXCEEDED"));
    assert!(failure_of(&mut as_ann("phone", "small")).contains("KEY_MISMATCH"));
    receiver.wait_for("waypost bolt forget ANN234");
    output_of(&mut desk.bolt(&["forget", "ANN234"]));
    assert!(as_ann("phone", "small").wait().success());
    assert_eq!(names_in(desk.inbox()), ["small"]);
}

#[test]
fn a_disk_that_takes_no_more_fails_both_sides_and_leaves_nothing() {
    let desk = Desk::new();
    desk.file("large", 2 << 20);
    // 1 MiB, in the shell's blocks of 512 bytes.
    let mut receiver = desk.receiver_behind("ulimit -f 2048 &&", &["--yes", "--once"]);
    let mut sender = Process::spawn(&mut desk.sender(&["large"]));
    for side in [&mut sender, &mut receiver] {
        assert!(failure_of(side).contains("TRANSFER_FAILED: cannot store large: File too large"));
    }
    assert!(names_in(desk.inbox()).is_empty());
}

#[test]
fn a_peer_that_vanishes_fails_the_other_and_leaves_nothing() {
    std::thread::scope(|scope| {
        for victim in [0, 1] {
            scope.spawn(move || {
                let desk = Desk::new();
                let receiver = desk.receiver(&["--once", "--peer-timeout", "8s"]);
                let mut sides =
                    [Process::spawn(&mut desk.sender(&[desk.long_file(), "--peer-timeout", "8s"])), receiver];
                desk.wait_for_partial_file(&sides[1]);
                sides[victim].kill();
                assert_eq!(
                    failure_of(&mut sides[1 - victim]),
                    "long: CONNECTION_LOST: the other side stopped answering"
                );
                assert!(names_in(desk.inbox()).is_empty());
            });
        }
    });
}

#[test]
fn a_side_that_is_interrupted_tells_the_other_and_leaves_nothing() {
    for victim in [0, 1] {
        let desk = Desk::new();
        let receiver = desk.receiver(&["--once", "--dialect", "web"]);
        let mut sides = [Process::spawn(&mut desk.sender(&[desk.long_file()])), receiver];
        desk.wait_for_partial_file(&sides[1]);
        sides[victim].terminate();
        assert_eq!(sides[victim].wait().code(), Some(1));
        assert!(failure_of(&mut sides[1 - victim]).contains("closed before the transfer was complete"));
        assert!(names_in(desk.inbox()).is_empty());
    }
}
