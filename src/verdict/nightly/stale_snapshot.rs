//! The snapshot is older than the gate file allows, so a pass would speak of a database that is no longer there.

use std::time::{Duration, SystemTime};

use super::finding;
use crate::model::{Finding, FindingId, Severity};
use crate::snapshot::Snapshot;
use crate::support::duration::{configured, millis};

pub fn find(snapshot: &Snapshot, taken: Option<SystemTime>, now: SystemTime, most: Duration) -> Option<Finding> {
    let age = match taken.map(|taken| now.duration_since(taken).unwrap_or_default()) {
        Some(age) if age <= most => return None,
        Some(age) => {
            let unit = if age.as_secs() < 3600 { 1 } else { 60 };
            format!("{} old", humantime::format_duration(Duration::from_secs(age.as_secs().div_ceil(unit) * unit)))
        }
        None => "of an unknown age".into(),
    };
    let path = snapshot.path.display().to_string();
    let message = format!("the snapshot {path} is {age} (max_age {})", configured(millis(most)));
    let fix = "check the job that takes the backups, and rehearse on a fresh one; or raise `snapshot.max_age`";
    Some(finding(FindingId::StaleSnapshot, Severity::Error, &path, message, fix))
}
