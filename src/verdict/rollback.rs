//! The release was rolled back, or could not be.

use super::waits::{blocked_over_budget, deadlock, over_limit};
use super::{Evidence, cost, distinct, finding, listed, migration_failed, open_transaction};
use crate::checks::rollback::RollbackDifferences;
use crate::model;
use crate::model::{Finding, FindingId, RollbackStatus, Severity};
use crate::rehearsal::StatementId;

impl<'a> Evidence<'a> {
    /// The same run, with the down migrations for its plan.
    pub(super) fn of_rollback(&self) -> Option<Evidence<'a>> {
        let (rollback, seen) = self.plan.rollback.as_deref().zip(self.seen_in_rollback)?;
        Some(Evidence { plan: &rollback.plan, seen, lost: None, in_rollback: true, ..*self })
    }

    /// The old version's queries that fail after the rollback, each with its object.
    fn failures_after_rollback(&self) -> Vec<(String, String)> {
        let given = self.results.workload.after_rollback.iter();
        let derived = self.results.old_version.after_rollback.iter();
        given.chain(derived).cloned().collect()
    }
}

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let Some(plan) = evidence.plan.rollback.as_deref() else { return Vec::new() };
    let missing = plan.missing.iter().map(|file| {
        let name = evidence.file_name(*file);
        let fix = "write its down migration; or, if it is a data fix that is to stay, \
            give it the line `-- migration-gate: standalone`";
        let message = format!("{name} has no down migration, so the release cannot be rolled back");
        let mut found = finding(FindingId::MissingDown, Severity::Error, message, fix);
        found.locations.extend(evidence.location(StatementId { file: *file, statement: 0 }, "nothing undoes this"));
        Finding { objects: vec![name.to_owned()], ..found }
    });
    let mut findings: Vec<_> = missing.collect();
    if let Some(down) = evidence.of_rollback() {
        let results = &evidence.results.rollback;
        let rules = [
            open_transaction::find,
            deadlock::find,
            migration_failed::find,
            over_limit::find,
            blocked_over_budget::find,
        ];
        let found = rules.iter().chain(cost::OVER_BUDGET).flat_map(|rule| rule(&down));
        findings.extend(found.map(|found| Finding { message: format!("in the rollback: {}", found.message), ..found }));
        findings.extend(
            lost_data(results).into_iter().chain(incomplete(&results.schema, &evidence.failures_after_rollback())),
        );
    }
    findings
}

fn told<'a>(finding: Finding, items: impl Iterator<Item = &'a (String, String)>) -> Finding {
    Finding { objects: distinct(items.map(|(object, _)| object)), ..finding }
}

fn lost_data(results: &RollbackDifferences) -> Option<Finding> {
    let message =
        format!("the rollback does not bring the data back: {}", listed(results.data.iter().map(|(_, how)| how)));
    let fix = "keep the old values until the release can no longer be rolled back, \
        or have the down migration work them out again";
    (!results.data.is_empty())
        .then(|| told(finding(FindingId::RollbackData, Severity::Warning, message, fix), results.data.iter()))
}

fn incomplete(differences: &[(String, String)], failures: &[(String, String)]) -> Option<Finding> {
    let message = match (differences, failures.first()) {
        ([], None) => return None,
        ([], Some((_, how))) => format!("after the rollback, the old version does not work: {how}"),
        _ => format!(
            "after the rollback, the schema is not what it was: {}",
            listed(differences.iter().map(|(_, how)| how))
        ),
    };
    let mut found = finding(
        FindingId::RollbackIncomplete,
        Severity::Error,
        message,
        "have the down migrations undo every change, with the old names, types and defaults",
    );
    found.notes.extend(
        failures
            .iter()
            .skip(usize::from(differences.is_empty()))
            .take(3)
            .map(|(_, how)| format!("the old version's {how}")),
    );
    found.notes.dedup();
    Some(told(found, differences.iter().chain(failures)))
}

pub fn summary(evidence: &Evidence) -> Option<model::Rollback> {
    let plan = evidence.plan.rollback.as_deref()?;
    let is_same = evidence.results.rollback.schema.is_empty();
    let status = match evidence.seen_in_rollback {
        None => RollbackStatus::NotRun,
        Some(_)
            if evidence.results.is_rollback_complete && is_same && evidence.failures_after_rollback().is_empty() =>
        {
            RollbackStatus::Restored
        }
        Some(_) => RollbackStatus::Incomplete,
    };
    let nothing = Default::default();
    let down = evidence.of_rollback().unwrap_or(Evidence { plan: &plan.plan, seen: &nothing, lost: None, ..*evidence });
    Some(model::Rollback {
        status,
        migrations: (0..plan.plan.migrations.len()).map(|file| down.result_of(file)).collect(),
        standalone: plan.standalone.iter().map(|file| evidence.file_name(*file).to_owned()).collect(),
    })
}
