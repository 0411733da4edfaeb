//! The Autobahn suite, against the echo example.

use std::collections::BTreeMap;
use std::process::Command;

use serde_json::{Value, json};
use waypost_testkit::{Process, example, workspace};

#[test]
#[ignore = "run by make autobahn"]
fn every_case_outside_compression_passes() {
    let mut echo = Process::spawn(&mut example("echo"));
    let (tool, reports) = (workspace().join("target/tools/autobahn"), workspace().join("target/autobahn"));
    let plan = json!({
        "outdir": reports,
        "servers": [{ "agent": "waypost", "url": echo.wait_for("Listening on") }],
        "cases": ["*"],
        "exclude-cases": ["12.*", "13.*"],
        "exclude-agent-cases": {},
    });
    let _ = std::fs::remove_dir_all(&reports);
    std::fs::create_dir_all(&reports).unwrap();
    std::fs::write(reports.join("plan.json"), plan.to_string()).unwrap();
    let mut suite = Command::new(std::env::var_os("PYTHON2").expect("PYTHON2 names Python 2.7"));
    // Its dependencies are namespace packages, which PYTHONPATH alone does not set up.
    let start =
        format!("import site; site.addsitedir({tool:?}); from autobahntestsuite.wstest import run; run()");
    let output = suite
        .args(["-c", &start, "-m", "fuzzingclient", "-s"])
        .arg(reports.join("plan.json"))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    let index: Value = serde_json::from_slice(&std::fs::read(reports.join("index.json")).unwrap()).unwrap();
    let (cases, mut verdicts) = (index["waypost"].as_object().unwrap(), BTreeMap::<_, Vec<_>>::new());
    for (case, outcome) in cases {
        let verdict = ["behavior", "behaviorClose"].map(|part| outcome[part].as_str().unwrap());
        verdicts.entry(verdict).or_default().push(case);
    }
    assert!(cases.len() >= 300, "only {} cases ran", cases.len());
    for (verdict, cases) in verdicts {
        println!("{verdict:?}: {} cases, from {}", cases.len(), cases[0]);
        assert!(verdict.iter().all(|part| ["OK", "NON-STRICT", "INFORMATIONAL"].contains(part)), "{cases:?}");
    }
}
