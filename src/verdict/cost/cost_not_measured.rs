//! A budget is set for something that this clone does not show.

use crate::model::{Finding, FindingId, Severity};
use crate::verdict::{Evidence, finding};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let (costs, limits) = (&evidence.seen.costs, &evidence.rules.limits);
    let no_log = match costs.log_bytes {
        Some(_) => costs.has_missed_log.then_some("the server refused a reading of its log"),
        None if evidence.is_postgres() => Some("the clone does not show its WAL"),
        None => Some("the clone's binary log is off, or its user lacks REPLICATION CLIENT"),
    };
    let no_disk = match costs.peak_disk_bytes {
        None => Some("the clone does not show the size of its files"),
        Some(_) if costs.has_missed_disk => Some("the server refused a reading of its files"),
        Some(_) => costs.is_peak_unseen.then_some("an external clone's temporary files are not seen"),
    };
    let gaps = [
        ("log", limits.log.and(no_log)),
        ("disk", limits.disk.and(no_disk)),
        ("replica_lag", limits.replica_lag.and((!costs.has_replica).then_some("an external clone gets no replica"))),
    ];
    let found = gaps.into_iter().filter(|_| !evidence.seen.files.is_empty()).filter_map(|(key, why)| {
        let (key, fix) = (format!("budget.{key}"), "rehearse on a snapshot with the log on, or leave that budget out");
        let found =
            finding(FindingId::CostNotMeasured, Severity::Warning, format!("`{key}` is not checked: {}", why?), fix);
        Some(Finding { objects: vec![key], ..found })
    });
    found.collect()
}
