//! The program's log, on standard error.

use std::io::{IsTerminal, stderr};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, fmt};
use waypost::Config;
use waypost::config::{LogFormat, LogLevel, LogSettings};

pub(super) fn start_for_node(config: &Config) -> anyhow::Result<()> {
    #[cfg(feature = "otlp")]
    let traces = config.tracing.endpoint.as_deref().map(super::otlp::layer).transpose()?;
    #[cfg(not(feature = "otlp"))]
    let traces = None;
    start(&config.log, traces);
    Ok(())
}

pub(super) fn start(settings: &LogSettings, traces: Option<Box<dyn Layer<Registry> + Send + Sync>>) {
    let level = match settings.level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Debug => LevelFilter::DEBUG,
        _ => LevelFilter::INFO,
    };
    // Libraries' verbose levels print frames and URLs, and with them payloads and tokens.
    let filter = Targets::new().with_default(level.min(LevelFilter::WARN)).with_target("waypost", level);
    // The runtime says what these errors mean for the node.
    let filter = filter.with_target("async_nats", LevelFilter::OFF);
    // A log that cannot be written, as on a full disk, must not make a worker panic.
    let lines = fmt::layer().with_writer(stderr).log_internal_errors(false);
    let lines = match settings.format {
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
        _ => lines.with_ansi(stderr().is_terminal()).with_target(false).boxed(),
    };
    tracing_subscriber::registry().with(traces).with(lines.with_filter(filter)).init();
}

/// Commands report in their own words, so they log only faults unless debugging is asked for.
pub(super) fn start_for_command(settings: &LogSettings) {
    let mut settings = settings.clone();
    if settings.level != LogLevel::Debug {
        settings.level = LogLevel::Error;
    }
    start(&settings, None);
}
