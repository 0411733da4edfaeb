//! Every scenario, as a newcomer runs it: one command, with no server.

use tempfile::TempDir;
use waypost_loadtest::report::Counts;

use crate::support::program;

#[track_caller]
fn run(arguments: &str) -> Counts {
    let directory = TempDir::new().unwrap();
    let arguments = format!("{arguments} --duration 500ms --timeout 60s --threads 2 --json -");
    let counts = program(directory.path(), &arguments).expect(0, "PASSED").report().counts();
    let left: Vec<_> = directory.path().read_dir().unwrap().collect();
    assert!(left.is_empty(), "temporary files were left behind: {left:?}");
    counts
}

#[track_caller]
fn expect(arguments: &str, sent: u64, delivered: u64) -> Counts {
    let counts = run(arguments);
    assert_eq!((counts.sent, counts.delivered), (sent, delivered), "{counts:?}");
    counts
}

#[test]
fn localbolt() {
    expect("localbolt --rooms 3 --peers 4 --rate 100", 50, 50);
}

#[test]
fn openfile_ops_and_broadcasts() {
    assert_eq!(expect("openfile --rooms 3 --peers 4 --rate 100 --size 1KiB", 50, 150).bytes, 150 * 1024);
    expect("openfile --mode broadcast --rooms 1 --peers 70 --rate 20", 10, 690);
}

#[test]
fn openfile_replay() {
    assert_eq!(expect("openfile --mode replay --log 300 --rate 8", 4, 4).replayed, 1200);
}

#[test]
fn openfile_signal() {
    expect("openfile-signal --rooms 3 --peers 4 --rate 100", 50, 50);
}

#[test]
fn idle() {
    assert_eq!(expect("idle --rooms 5 --peers 10", 0, 0).joins, 50);
}

#[test]
fn reconnect_storm() {
    expect("reconnect-storm --rooms 4 --peers 5 --rate 80", 40, 40);
}

#[test]
#[cfg(feature = "peernet")]
fn peernet() {
    expect("peernet --rooms 3 --peers 2 --rate 100", 50, 50);
}

#[test]
#[cfg(feature = "lifeline")]
fn lifeline() {
    expect("lifeline --rooms 1 --peers 2 --rate 140", 70, 70);
}

#[test]
#[cfg(feature = "wolfpack")]
fn wolfpack() {
    expect("wolfpack --rooms 2 --peers 2 --rate 20", 10, 10);
}

#[test]
#[cfg(feature = "webrtc")]
fn bolt_transfer() {
    assert_eq!(expect("bolt-transfer --rooms 2 --rate 8 --size 100KB", 4, 4).bytes, 400_000);
}

#[test]
fn a_ramp_sends_half_as_much() {
    expect("openfile-signal --rooms 2 --rate 200 --ramp 500ms", 50, 50);
}

#[test]
fn saturating_keeps_each_room_busy() {
    let counts = run("openfile --mode broadcast --rooms 2 --peers 3 --saturate");
    assert!(counts.sent >= 32 && counts.delivered == 2 * counts.sent, "{counts:?}");
}

#[test]
fn churn_is_no_error() {
    for scenario in ["openfile", "localbolt"] {
        let counts = run(&format!("{scenario} --rooms 3 --peers 6 --rate 200 --churn 20"));
        assert_eq!((counts.interrupted, counts.sent + counts.skipped), (0, 100), "{counts:?}");
    }
}
