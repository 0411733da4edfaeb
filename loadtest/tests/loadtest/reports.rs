//! JSON and HTML reports, `compare` and `merge`.

use std::fs;

use serde_json::Value;
use tempfile::TempDir;
use waypost_loadtest::{Report, Scenario};

use crate::support::{Server, brief, patient, program, run, workload};

async fn report(name: &str) -> Report {
    let server = Server::start().await;
    let mut workload = workload(Scenario::OpenFileBroadcast, &server.url);
    workload.name = name.into();
    let report = run(workload, &patient(), &brief()).await;
    server.stop().await;
    report
}

#[tokio::test]
async fn json_keeps_everything_and_refuses_what_it_cannot_read() {
    let text = report("chat").await.to_json();
    let mut json: Value = serde_json::from_str(&text).unwrap();
    assert_eq!((&json["passed"], &json["workloads"][0]["latency"]["count"]), (&true.into(), &40.into()));
    let again: Value = serde_json::from_str(&Report::from_json(&text).unwrap().to_json()).unwrap();
    assert_eq!(again["workloads"][0]["latency"], json["workloads"][0]["latency"]);

    let refusal = |json: &Value| Report::from_json(&json.to_string()).unwrap_err().to_string();
    json["workloads"][0]["latency"]["buckets"][0][1] = u64::MAX.into();
    assert!(refusal(&json).contains("do not add up"));
    json["format"] = 2.into();
    assert!(refusal(&json).contains("is in format 2"));
}

#[tokio::test]
async fn the_page_is_self_contained_and_names_stay_text() {
    let report = report("<script>\x1b[2J").await;
    let page = report.to_html();
    for chart in ["Throughput, per second", "Latency", "Errors, per second"] {
        assert!(page.contains(&format!(r#"aria-label="{chart} over time""#)), "{chart}");
    }
    for forbidden in ["<script", "src=", "href=", "url(", "NaN", "\x1b"] {
        assert!(!page.contains(forbidden), "{forbidden}");
    }
    assert!(report.to_string().starts_with(r"<script>\u{1b}[2J: "));
}

#[tokio::test]
async fn compare_fails_on_a_regression() {
    let (directory, before) = (TempDir::new().unwrap(), report("chat").await);
    let (mut slower, mut renamed) = (before.clone(), before.clone());
    slower.seconds *= 2.0;
    renamed.workloads[0].name = "other".into();
    for (name, report) in [("before", before), ("slower", slower), ("renamed", renamed)] {
        fs::write(directory.path().join(name), report.to_json()).unwrap();
    }
    fs::write(directory.path().join("junk"), "[]").unwrap();
    let compare = |arguments| program(directory.path(), &format!("compare {arguments}"));
    compare("before slower").expect(0, "-50.0%");
    compare("before slower --max-regression 10").expect(1, "chat: delivered/s went from");
    compare("slower before --max-regression 10%").expect(0, "+100.0%");
    compare("before renamed").expect(1, "no workload of the same name");
    compare("before junk").expect(1, "junk: not a load test report");
}

#[tokio::test]
async fn merge_adds_up_runs_that_overlap() {
    let (directory, first, mut second) =
        (TempDir::new().unwrap(), report("chat").await, report("chat").await);
    second.started_at_ms = first.started_at_ms + 100;
    second.failures.push("chat: 1 lost".into());
    let mut later = second.clone();
    later.started_at_ms += 3_600_000;
    for (name, report) in [("first", &first), ("second", &second), ("later", &later)] {
        fs::write(directory.path().join(name), report.to_json()).unwrap();
    }
    let merge = |arguments| program(directory.path(), &format!("merge {arguments}"));
    let merged = merge("second first --json - --html page.html").expect(1, "chat: 1 lost").report();
    let [section] = &merged.workloads[..] else { panic!("{merged}") };
    assert_eq!((section.rooms, section.rate, section.counts.delivered), (4, Some(200.0), 80));
    let longest = |report: &Report| report.workloads[0].latency.percentile(100.0);
    assert_eq!((section.latency.count(), longest(&merged)), (80, longest(&first).max(longest(&second))));
    assert!(directory.path().join("page.html").exists());
    merge("first later").expect(1, "do not add up");
    merge("first first").expect(1, "given twice");
}
