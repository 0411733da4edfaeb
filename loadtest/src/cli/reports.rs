//! Writing reports, and the commands that read them.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::Args;
use waypost_loadtest::Report;
use waypost_loadtest::report::Comparison;
use waypost_runtime::text::{self, printable};

use super::Usage;

#[derive(Args)]
#[command(next_help_heading = "Reports")]
pub(crate) struct Outputs {
    /// Write a JSON report; - puts it on standard output instead of the summary
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Write a self-contained HTML report
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Compare {
    /// The baseline's report
    before: PathBuf,
    /// The report to hold against it
    after: PathBuf,
    /// Fail if throughput, p50 or p99 is worse by more than this, or there are more errors
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    max_regression: Option<f64>,
}

#[derive(Args)]
pub(crate) struct Merge {
    /// One report from each generator
    #[arg(required = true, value_name = "FILE")]
    reports: Vec<PathBuf>,
    #[command(flatten)]
    outputs: Outputs,
}

impl Outputs {
    /// Finds out before a long run that its reports can be written, leaving older ones as they are.
    pub(super) fn check(&self) -> anyhow::Result<()> {
        ensure!(
            self.json.is_none() || self.json != self.html,
            Usage("--json and --html name the same file".into())
        );
        for path in self.json.iter().chain(&self.html).filter(|path| *path != Path::new("-")) {
            let outcome = match File::create_new(path) {
                Ok(_) => fs::remove_file(path),
                Err(_) if path.is_dir() => Err(io::ErrorKind::IsADirectory.into()),
                // Opening a pipe would end its reader's input.
                Err(_) if path.exists() && !path.is_file() => Ok(()),
                Err(_) if path.exists() => File::options().append(true).open(path).map(drop),
                Err(error) => Err(error),
            };
            outcome.with_context(|| format!("cannot write {}", shown(path)))?;
        }
        Ok(())
    }

    /// Returns whether the run passed. One output that fails does not cost the others.
    pub(super) fn write(&self, report: &Report) -> anyhow::Result<bool> {
        let is_stdout = |path: &Path| path == Path::new("-");
        let save = |path: &Path, contents: String| match is_stdout(path) {
            true => print(contents.trim_end()),
            false => fs::write(path, contents).with_context(|| format!("cannot write {}", shown(path))),
        };
        let json = self.json.as_ref().map_or(Ok(()), |path| save(path, report.to_json()));
        let html = self.html.as_ref().map_or(Ok(()), |path| save(path, report.to_html()));
        if self.json.iter().chain(&self.html).any(|path| is_stdout(path)) {
            super::progress::say(&report.to_string());
        } else {
            print(&report.to_string())?;
        }
        json.and(html).map(|()| report.failures.is_empty())
    }
}

impl Compare {
    pub(super) fn run(self) -> anyhow::Result<bool> {
        let comparison = Comparison::new(&read(&self.before)?, &read(&self.after)?)?;
        print(comparison.to_string().trim_end())?;
        let regressions =
            self.max_regression.map(|percent| comparison.regressions(percent)).unwrap_or_default();
        if !regressions.is_empty() {
            print(&format!("FAILED\n  {}", regressions.join("\n  ")))?;
        }
        Ok(regressions.is_empty())
    }
}

impl Merge {
    pub(super) fn run(self) -> anyhow::Result<bool> {
        self.outputs.check()?;
        let reports = self.reports.iter().map(|path| read(path)).collect::<anyhow::Result<_>>()?;
        self.outputs.write(&Report::merge(reports)?)
    }
}

/// A reader that has gone, such as `head`, is no error.
pub(super) fn print(text: &str) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(error).context("cannot write the result")
        }
        _ => Ok(()),
    }
}

fn read(path: &Path) -> anyhow::Result<Report> {
    Report::from_json(&text::read(path, 256 << 20)?).with_context(|| shown(path))
}

fn shown(path: &Path) -> String {
    printable(&path.to_string_lossy()).into_owned()
}

fn percent(text: &str) -> Result<f64, &'static str> {
    text.trim_end_matches('%').parse().ok().filter(|percent| *percent >= 0.0).ok_or("not a percentage")
}
