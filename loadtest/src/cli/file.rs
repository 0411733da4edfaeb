//! Scenario files.

use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use waypost_runtime::text::{self, printable};

use super::plan::{Limits, Plan, Settings};

/// The file's test, with the flags overriding its top-level settings.
pub(super) fn plan(path: &Path, flags: Settings, limits: Limits) -> anyhow::Result<Plan> {
    let text = text::read(path, 1 << 20)?;
    let plan = || {
        // The parser's own message quotes the line, which may hold a secret.
        let mut file: Settings = toml::from_str(&text).map_err(|error| {
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            anyhow!("line {}: {}", before.matches('\n').count() + 1, printable(error.message()))
        })?;
        file.ca = file.ca.map(|ca| path.with_file_name(ca));
        let mut settings = flags.or(file);
        ensure!(!settings.loads.is_empty(), "there is no [[workload]]");
        let loads = (1..).zip(settings.loads.drain(..)).map(|(position, load)| {
            Ok((load.scenario.with_context(|| format!("workload {position} has no `scenario`"))?, load))
        });
        Plan::new(loads.collect::<anyhow::Result<_>>()?, &settings, limits.or(settings.thresholds))
    };
    plan().with_context(|| printable(&path.to_string_lossy()).into_owned())
}
