//! A query still works, and gives rows of another shape than an open connection or the code expects.

use crate::model::{Finding, FindingId, Severity};
use crate::verdict::{Evidence, finding, listed};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let old_version = &evidence.results.old_version;
    let changes = &evidence.results.schema_changes;
    let stale = &evidence.results.stale_statements;

    // A table whose columns are gone has a finding of its own.
    let is_broken = |object: &str| {
        old_version.broken.iter().any(|window| window.fixed_by.is_none() && window.what.name.to_string() == object)
    };
    let reshaped: Vec<_> = changes.reshaped.iter().map(ToString::to_string).filter(|name| !is_broken(name)).collect();
    let stale: Vec<_> = stale.iter().filter(|(object, _)| !is_broken(object)).collect();
    let locations = |objects: &[String]| {
        let mut tables = objects.iter().filter_map(|object| Some(object.split_once('.')?.1));
        Vec::from_iter(tables.find_map(|table| evidence.location_in_command(table)))
    };
    let mut findings = Vec::new();
    if !reshaped.is_empty() {
        let message = format!("`SELECT *` gives other columns from {}", listed(&reshaped));
        let mut found = finding(
            FindingId::SelectStar,
            Severity::Warning,
            message,
            "this matters only where the running version uses `*`; name the columns there",
        );
        let prepared = stale.iter().find(|(object, _)| reshaped.contains(object));
        found.notes.extend(
            prepared.map(|(_, rejection)| format!("prepared on a connection that stays open, it fails: {rejection}")),
        );
        findings.push(Finding { locations: locations(&reshaped), objects: reshaped.clone(), ..found });
    }
    let is_retyped = |object: &String| changes.retyped.iter().any(|it| it.table.to_string() == *object);
    let stale: Vec<_> =
        stale.into_iter().filter(|(object, _)| !reshaped.contains(object) || is_retyped(object)).collect();
    if let Some((_, rejection)) = stale.first() {
        let objects: Vec<_> = stale.iter().map(|(object, _)| object.clone()).collect();
        let message = format!(
            "statements that were prepared before the migration fail on their open connections ({}): {rejection}",
            listed(&objects)
        );
        let fix = "have the driver prepare them again, or renew the application's connections after the migration";
        findings.push(Finding {
            locations: locations(&objects),
            objects,
            sqlstate: Some(rejection.sqlstate.clone()),
            ..finding(FindingId::StalePreparedStatement, Severity::Warning, message, fix)
        });
    }
    findings
}
