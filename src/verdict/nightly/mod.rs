//! Findings that need no clone: on the snapshot's age, on earlier runs, and on production's size.

pub mod grown_beyond_baseline;
pub mod projected_over_budget;
pub mod skipped_snapshot;
pub mod stale_snapshot;
mod trend;

use crate::model::{Finding, FindingId, Report, Severity};

/// What ended the run stays last, next to the verdict.
pub fn add(report: &mut Report, findings: impl IntoIterator<Item = Finding>) {
    report.findings.splice(..0, findings);
}

fn finding(id: FindingId, severity: Severity, object: &str, message: String, fix: &str) -> Finding {
    Finding { objects: vec![object.to_owned()], ..super::finding(id, severity, message, fix) }
}

/// Of an even number, the higher of the middle two.
fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

/// Like a standard deviation, but one odd night does not move it.
fn spread(values: &[f64]) -> f64 {
    let middle = median(values.iter().copied()).unwrap_or(0.0);
    1.48 * median(values.iter().map(|value| (value - middle).abs())).unwrap_or(0.0)
}

/// A migration's longest wait and its run time.
fn measures(report: &Report, name: &str) -> Option<(crate::model::Status, [u64; 2])> {
    let migration = report.migrations.iter().find(|migration| migration.name == name)?;
    let wait = report.longest_wait_of(name).unwrap_or(0);
    Some((migration.status, [wait, migration.duration_ms]))
}
