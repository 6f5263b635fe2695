//! The gate's own lines on standard output and standard error.

use std::io::Write;

use tracing::Level;

use super::{github, logs};
use crate::support::text::printable_lines;

/// A closed pipe does not change the exit code.
pub fn say(text: &str) {
    let _ = writeln!(anstream::stdout(), "{}", github::inert(text.trim_end()));
}

pub fn note(text: &str) {
    if logs::are_json() {
        tracing::info!(event = "note", "{}", for_a_log(text));
    } else {
        let _ = writeln!(anstream::stderr(), "note: {}", for_a_log(text));
    }
}

pub fn warn(error: &anyhow::Error) {
    let text = for_a_log(&format!("{error:#}"));
    if logs::are_json() && tracing::enabled!(Level::WARN) {
        tracing::warn!(event = "warning", "{text}");
    } else {
        let _ = writeln!(anstream::stderr(), "\x1b[1;33mwarning\x1b[0m: {text}");
    }
}

pub fn complain(error: &anyhow::Error) {
    let text = for_a_log(&format!("{error:#}"));
    if logs::are_json() && tracing::enabled!(Level::ERROR) {
        tracing::error!(event = "error", "{text}");
    } else {
        let _ = writeln!(anstream::stderr(), "\x1b[1;31merror\x1b[0m: {text}");
    }
}

fn for_a_log(text: &str) -> String {
    github::inert(&printable_lines(text))
}
