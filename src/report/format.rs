//! The kinds of file that a report is written as.

use anyhow::Result;

use super::{html, junit, markdown, metrics, sarif};
use crate::model::Report;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    Json,
    Junit,
    Markdown,
    Sarif,
    Html,
    Metrics,
}

impl Format {
    pub const ALL: [Self; 6] = [Self::Json, Self::Junit, Self::Markdown, Self::Sarif, Self::Html, Self::Metrics];

    /// Its key in a gate file, which is also clap's id for its flag.
    pub fn key(self) -> &'static str {
        ["json", "junit", "markdown", "sarif", "html", "metrics_file"][self as usize]
    }

    /// Whether a file that has this at its start is such a report.
    pub(super) fn begins_like(self, head: &str) -> bool {
        let (start, mark) = match self {
            Self::Json => ("{", "\"verdict\""),
            Self::Junit => ("<?xml", "migration-gate"),
            Self::Markdown => ("## ", " migration-gate: "),
            Self::Sarif => ("{", "sarif-2.1.0"),
            Self::Html => ("<!doctype", ": migration-gate</title>"),
            Self::Metrics => ("# HELP ", "migration_gate_"),
        };
        head.starts_with(start) && head.contains(mark)
    }

    pub fn render(self, report: &Report) -> Result<String> {
        match self {
            Self::Json => Ok(serde_json::to_string_pretty(report)? + "\n"),
            Self::Junit => junit::render(report),
            Self::Markdown => Ok(markdown::render(report)),
            Self::Sarif => sarif::render(report),
            Self::Html => html::render(report),
            Self::Metrics => metrics::render(report),
        }
    }
}
