//! A newer backup than the one rehearsed on was still being written.

use crate::model::{Finding, FindingId, Severity};
use crate::snapshot::Snapshot;
use crate::support::text::abridged;

pub fn find(snapshot: &Snapshot) -> Option<Finding> {
    let (newest, _) = snapshot.unfinished.first()?;
    let message =
        format!("{} is still being written, so the rehearsal is on {}", newest.display(), snapshot.path.display());
    let fix = "start the run after the backup has finished";
    let reasons: Vec<_> = snapshot.unfinished.iter().map(|(path, why)| format!("{} {why}", path.display())).collect();
    Some(Finding {
        notes: vec![abridged(&reasons)],
        ..super::finding(FindingId::SkippedSnapshot, Severity::Warning, &newest.display().to_string(), message, fix)
    })
}
