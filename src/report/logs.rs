//! The tracing logs on standard error. As JSON they take the place of the progress lines.

use std::sync::atomic::{AtomicBool, Ordering};

use tracing_subscriber::EnvFilter;

use super::{github, wording};
use crate::model::{Event, Report};
use crate::support::duration::millis;

static ARE_JSON: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

pub fn start(format: LogFormat, verbose: u8) {
    let is_json = format == LogFormat::Json;
    ARE_JSON.store(is_json, Ordering::Relaxed);
    let level = [if is_json { "info" } else { "warn" }, "debug", "trace"][usize::from(verbose).min(2)];
    let asked_for = std::env::var("RUST_LOG").ok().filter(|it| !it.trim().is_empty());
    let filter = asked_for.and_then(|it| EnvFilter::try_new(it).ok());
    let own = filter.is_none() || verbose > 0;
    // The drivers log statements and rows, which are production's data.
    let filter = ["tokio_postgres=off", "bollard=off", "mysql_async=off"]
        .map(String::from)
        .into_iter()
        .chain(own.then(|| format!("migration_gate={level}")))
        .filter_map(|directive| directive.parse().ok())
        .fold(filter.unwrap_or_default(), EnvFilter::add_directive);
    // A closed pipe is no reason to stop the run.
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false).log_internal_errors(false);
    let logs = logs.with_writer(std::io::stderr);
    if is_json { logs.json().flatten_event(true).init() } else { logs.init() }
}

pub fn are_json() -> bool {
    ARE_JSON.load(Ordering::Relaxed)
}

fn safe(text: &str) -> String {
    github::inert(&wording::line(text))
}

pub(super) fn record(event: &Event) {
    match event {
        Event::Phase(phase) => tracing::info!(event = "phase", "{}", safe(phase)),
        Event::Note(note) => tracing::info!(event = "note", "{}", safe(note)),
        Event::Statement { at, summary } => tracing::debug!(event = "statement", at = safe(at), "{}", safe(summary)),
        Event::FileEnded { file, status, took } => {
            let file = safe(file);
            tracing::info!(event = "migration", file, status, duration_ms = millis(*took), "{file}: {status}");
        }
        Event::Waiting(Some(waiting)) => {
            tracing::trace!(event = "waiting", waited_ms = millis(waiting.waited), "{}", safe(&waiting.who));
        }
        _ => {}
    }
}

pub fn record_verdict(report: &Report) {
    for finding in &report.findings {
        let severity = wording::severity(finding);
        tracing::info!(event = "finding", id = finding.id, severity, "{}", safe(&finding.message));
    }
    for line in super::cost::lines(report) {
        tracing::info!(event = "cost", "{}", safe(&line));
    }
    if let Some(twin) = &report.twin {
        tracing::info!(event = "twin", "{}", safe(&twin.sentence()));
    }
    let (verdict, longest_block_ms) = (format!("{:?}", report.verdict).to_lowercase(), report.longest_block_ms);
    tracing::info!(event = "verdict", verdict, longest_block_ms, "{}", safe(&wording::summary(report)));
}
