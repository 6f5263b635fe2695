//! Opens the JSON reports of earlier runs.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::SystemTime;

use anyhow::Result;
use serde::Deserialize;

use crate::model::{Baseline, Report, SCHEMA_VERSION, Timeline, Verdict};
use crate::support::error::bad_input;
use crate::support::text;

const LARGEST_FILE: u64 = 64 << 20;
/// How many of a folder's runs count, from the newest.
const MOST_RUNS: usize = 90;
const LAST_LINE: usize = u32::MAX as usize;

pub fn read(path: &Path) -> Result<Report> {
    #[derive(Deserialize)]
    struct Versioned {
        schema_version: u32,
    }

    let source = text::read(path, LARGEST_FILE)?;
    let is_no_report = |problem: &dyn std::fmt::Display| {
        bad_input!("{} is not a report: {problem}; give a file that `run --json` wrote", path.display())
    };
    let Versioned { schema_version } = serde_json::from_str(&source).map_err(|error| is_no_report(&error))?;
    if schema_version > SCHEMA_VERSION {
        return Err(bad_input!(
            "{} has schema_version {schema_version}, and this release reads {SCHEMA_VERSION}; upgrade migration-gate",
            path.display()
        ));
    }
    let report: Report = serde_json::from_str(&source).map_err(|error| is_no_report(&error))?;
    match report.findings.iter().flat_map(|finding| &finding.locations).find(|location| location.line > LAST_LINE) {
        Some(location) => Err(is_no_report(&format!("no file has a line {}", location.line))),
        None => Ok(report),
    }
}

impl Baseline {
    /// One report, or a folder of them. Several databases may share a folder, so there only the runs count that have
    /// these labels or none.
    pub fn read(path: &Path, labels: &BTreeMap<String, String>) -> Result<Self> {
        let mut baseline = Self { path: path.to_owned(), runs: Vec::new(), unreadable: Vec::new() };
        if !path.is_dir() {
            baseline.add(path, read(path)?);
            return Ok(baseline);
        }
        let entries = path.read_dir().map_err(|error| bad_input!("cannot read {}: {error}", path.display()))?;
        let mut files: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
        files.retain(|file| file.is_file() && file.extension().is_some_and(|it| it.eq_ignore_ascii_case("json")));
        files.sort();
        for file in files {
            match read(&file) {
                Ok(report) if report.labels.is_empty() || report.labels == *labels => baseline.add(&file, report),
                Ok(_) => {}
                Err(error) => baseline.unreadable.push(error.to_string()),
            }
        }
        Ok(baseline)
    }

    fn add(&mut self, file: &Path, report: Report) {
        // A copy of a report, such as `latest.json`, is not another run.
        let is_copy = report.started_at.is_some() && self.runs.iter().any(|(_, it)| it.is_same_run_as(&report));
        if report.verdict == Verdict::Error || is_copy {
            return;
        }
        // A report need not have the time.
        let at = report.started().or_else(|| file.metadata().ok()?.modified().ok()).unwrap_or(SystemTime::UNIX_EPOCH);
        let lean = Report { timeline: Timeline::default(), findings: Vec::new(), baseline: None, ..report };
        self.runs.insert(self.runs.partition_point(|(other, _)| *other <= at), (at, lean));
        if self.runs.len() > MOST_RUNS {
            self.runs.remove(0);
        }
    }
}
