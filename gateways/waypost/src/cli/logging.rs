//! The program's log, on standard error.

use std::io::{IsTerminal, stderr};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};
use waypost::config::{LogFormat, LogLevel, LogSettings};

pub(super) fn start(settings: &LogSettings) {
    let level = match settings.level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Debug => LevelFilter::DEBUG,
        _ => LevelFilter::INFO,
    };
    // Libraries' verbose levels print frames and URLs, and with them payloads and tokens.
    let filter = Targets::new().with_default(level.min(LevelFilter::WARN)).with_target("waypost", level);
    // A log that cannot be written, as on a full disk, must not make a worker panic.
    let lines = fmt::layer().with_writer(stderr).log_internal_errors(false);
    let lines = match settings.format {
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
        _ => lines.with_ansi(stderr().is_terminal()).with_target(false).boxed(),
    };
    tracing_subscriber::registry().with(lines.with_filter(filter)).init();
}

/// Commands report in their own words, so they log only faults unless debugging is asked for.
pub(super) fn start_for_command(settings: &LogSettings) {
    let mut settings = settings.clone();
    if settings.level != LogLevel::Debug {
        settings.level = LogLevel::Error;
    }
    start(&settings);
}
