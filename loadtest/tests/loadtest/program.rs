//! Flags, scenario files, limits, signals and exit statuses.

use std::fs;
use std::process::Command;
use std::time::Duration;

use tempfile::TempDir;
use waypost_loadtest::Report;
use waypost_testkit::Process;

use crate::support::{BINARY, program};

const SMALL: &str = "--rooms 2 --peers 2 --rate 50 --duration 200ms --timeout 60s";

#[test]
fn thresholds_set_the_exit_status() {
    let directory = TempDir::new().unwrap();
    let run = |flags| program(directory.path(), &format!("openfile {SMALL} {flags}"));
    let passed = run("--max-p99 1m --warm-up 100ms").expect(0, "sent       10 (");
    assert!(!passed.stderr.contains(['\r', '\x1b']), "{:?}", passed.stderr);
    run("--max-p99 1us --min-throughput 1000")
        .expect(1, "p99 is")
        .expect(1, "deliveries a second, under 1,000");
}

#[test]
fn a_search_that_nothing_meets_fails() {
    let directory = TempDir::new().unwrap();
    let outcome = program(directory.path(), &format!("localbolt {SMALL} --search --max-p99 1us --json -"));
    let report = outcome.expect(1, "No rate that was tried met the thresholds").report();
    assert_eq!(report.search.iter().map(|trial| trial.rate).take(3).collect::<Vec<_>>(), [50.0, 25.0, 12.5]);
}

#[test]
fn bad_flags_are_refused_before_anything_starts() {
    let directory = TempDir::new().unwrap();
    for (arguments, code, message) in [
        ("openfile --peers 1", 2, "peers must be at least 2"),
        ("openfile --rooms 0", 2, "rooms must be at least 1"),
        ("openfile --rate NaN", 2, "rate must be"),
        ("openfile --rate 5 --in-flight 2", 2, "cannot be used with"),
        ("openfile --duration 0s", 2, "the duration must be above 0"),
        ("openfile --duration 500years", 2, "at most 30 days"),
        ("openfile --ramp 11s", 2, "the ramp is part of the duration"),
        ("openfile --size 1GB", 2, "size must be at most"),
        ("openfile --search", 2, "needs a latency threshold"),
        ("idle --rate 5", 2, "idle clients send nothing"),
        ("localbolt --url http://127.0.0.1:1/?token=x", 2, "http://127.0.0.1:1/ is not a URL like ws://"),
        ("localbolt --json missing/report.json", 1, "cannot write missing/report.json"),
    ] {
        assert!(
            !program(directory.path(), arguments).expect(code, message).stderr.contains("started a node")
        );
    }
}

#[test]
fn a_server_that_never_answers_is_given_up_on() {
    let (directory, mute) = (TempDir::new().unwrap(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let arguments = format!("idle --url ws://{} --timeout 100ms", mute.local_addr().unwrap());
    program(directory.path(), &arguments).expect(1, "(0 of 1000 clients had joined)");
}

#[test]
fn too_few_open_files_says_how_to_get_more() {
    let script = r#"ulimit -n 200 && exec "$0" idle --rooms 100 --peers 10 --threads 1"#;
    let mut tester = Process::spawn(Command::new("sh").args(["-c", script, BINARY]));
    assert_eq!(tester.wait().code(), Some(1));
    assert!(
        tester.output().contains("the hard limit is 200. Raise it with `ulimit -n 1072`"),
        "{}",
        tester.output()
    );
}

#[test]
fn a_frozen_generator_takes_the_blame_and_an_interrupted_run_is_reported() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("report.json");
    let arguments = "localbolt --rooms 2 --rate 50 --duration 10m --timeout 60s --json".split(' ');
    let mut tester = Process::spawn(Command::new(BINARY).args(arguments).arg(&path));
    tester.wait_for("running");
    tester.freeze();
    std::thread::sleep(Duration::from_secs(3));
    let lines = tester.output().lines().count();
    tester.thaw();
    while tester.output().lines().count() < lines + 2 {
        tester.wait_for("running");
        std::thread::sleep(Duration::from_millis(50));
    }
    tester.terminate();
    assert_eq!(tester.wait().code(), Some(1));
    assert!(tester.output().contains("The generator was the bottleneck"), "{}", tester.output());
    let report = Report::from_json(&fs::read_to_string(path).unwrap()).unwrap();
    assert_eq!(report.failures, ["the run was interrupted"]);
}

#[test]
fn a_scenario_file_loads_however_it_was_saved() {
    let text = "duration = '1h'\ntimeout = '60s'\n\
                [[workload]]\nname = 'échecs'\nscenario = 'openfile'\nrooms = 1\nrate = 50\nsize = 300\n\
                [[workload]]\nscenario = 'localbolt'\nrooms = 1\nrate = 25.0\nthresholds.max_p50 = '1us'\n";
    let (directory, windows) = (TempDir::new().unwrap(), format!("\u{feff}{}", text.replace('\n', "\r\n")));
    for bytes in [
        text.into(),
        windows.clone().into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ] {
        fs::write(directory.path().join("test.toml"), bytes).unwrap();
        let report = program(directory.path(), "mixed test.toml --duration 200ms --json -")
            .expect(1, "échecs")
            .report();
        assert_eq!(report.workloads.iter().map(|section| section.counts.sent).collect::<Vec<_>>(), [10, 5]);
        assert!(matches!(&report.failures[..], [only] if only.starts_with("localbolt: p50")), "{report}");
    }
}

#[test]
fn a_mistake_in_a_scenario_file_is_placed() {
    let directory = TempDir::new().unwrap();
    for (text, message) in [
        ("", "test.toml: there is no [[workload]]"),
        ("[[workload]]\nrooms = 1", "workload 1 has no `scenario`"),
        ("[[workload]]\nscenario = 'idle'\nroms = 1", "line 3: unknown field `roms`"),
        ("[[workload]]\nscenario = 'chess'", "line 2: unknown variant `chess`"),
        (
            "[[workload]]\nscenario = 'idle'\n[[workload]]\nscenario = 'idle'",
            "two workloads are called \"idle\"",
        ),
        ("secret = 'hunter2", "line 1"),
    ] {
        fs::write(directory.path().join("test.toml"), text).unwrap();
        assert!(!program(directory.path(), "mixed test.toml").expect(1, message).stderr.contains("hunter2"));
    }
}

#[test]
#[cfg(feature = "lifeline")]
fn the_example_file_runs() {
    let directory = TempDir::new().unwrap();
    // Smaller, and without its thresholds, which are for a release build.
    let example = include_str!("../../examples/mixed.toml").replace("rooms = 100", "rooms = 3");
    let example: Vec<_> = example.lines().filter(|line| !line.contains("max_p99")).collect();
    fs::write(directory.path().join("mixed.toml"), example.join("\n")).unwrap();
    let outcome =
        program(directory.path(), "mixed mixed.toml --duration 500ms --ramp 0s --timeout 60s --json -");
    assert_eq!(outcome.expect(0, "PASSED").report().workloads.len(), 7);
}
