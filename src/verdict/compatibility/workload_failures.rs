//! One of the application's own queries fails: at the end, between two files, or while a statement runs.

use std::time::Duration;

use super::breaking::{shortened, with_sqlstate};
use crate::checks::FailureWindow;
use crate::checks::workload_queries::WorkloadResults;
use crate::model::{Finding, FindingId, Release, Severity};
use crate::support::duration::{measured, millis};
use crate::support::text::counted;
use crate::verdict::{Evidence, finding, listed};
use crate::workload::{Failure, FailureStreak};

/// Failures that last this long, with no success between them, are an outage and not a hiccup.
const LASTING: (Duration, u64) = (Duration::from_secs(1), 3);
const KEEP_WORKING: &str = "keep what this query uses until no running version sends it: add the new beside the old, \
    move the application over, and remove the old in a later release";

type Streaks<'a> = Vec<&'a (Failure, FailureStreak)>;

/// The errors while a statement ran, of the queries that have no finding of another kind: lasting ones, and brief ones.
fn streaks(results: &WorkloadResults) -> (Streaks<'_>, Streaks<'_>) {
    let is_told = |failure: &Failure| results.failures.iter().any(|window| window.what.object == failure.object);
    let streaks = results.streaks.iter().filter(|(failure, _)| !is_told(failure));
    streaks.partition(|(_, streak)| streak.length >= LASTING.0 && streak.failures >= LASTING.1)
}

pub fn brief(evidence: &Evidence) -> Vec<Finding> {
    Vec::from_iter(brief_streaks(evidence, &streaks(&evidence.results.workload).1))
}

pub fn lasting(evidence: &Evidence) -> Vec<Finding> {
    let results = &evidence.results.workload;
    let during = streaks(results).0.into_iter().map(|(failure, streak)| lasting_streak(evidence, failure, streak));
    results.failures.iter().map(|window| given(evidence, window)).chain(during).collect()
}

fn given(
    evidence: &Evidence,
    FailureWindow { what: failure, statements, fixed_by, .. }: &FailureWindow<Failure>,
) -> Finding {
    let error = with_sqlstate(&failure.error, failure.sqlstate.as_ref());
    if failure.release == Release::Next {
        let message = format!("the next version's query `{}` fails on the new schema: {error}", failure.name);
        return of_query(
            finding(
                FindingId::NextVersionFails,
                Severity::Error,
                message,
                "add the migration that it needs, or fix the query",
            ),
            failure,
        );
    }
    let tables: Vec<_> = failure.tables.iter().map(String::as_str).collect();
    let quoted: Vec<_> =
        failure.error.split(['"', '\'']).skip(1).step_by(2).filter_map(|name| name.rsplit('.').next()).collect();
    let place = evidence.statement_among(statements, &tables, &quoted, &["drop", "rename", "change"]);
    let file = evidence.migration_or_file_name(place.unwrap_or(*statements.end()));
    let when = fixed_by.map_or_else(
        || format!("after {file}"),
        |later| format!("between {file} and {}", evidence.migration_or_file_name(later)),
    );
    let mut found = finding(
        FindingId::Breaking,
        Severity::Error,
        format!("{when}, the running version's query `{}` fails: {error}", failure.name),
        KEEP_WORKING,
    );
    found.locations.extend(place.and_then(|place| evidence.location(place, "the query fails after this")));
    of_query(found, failure)
}

fn of_query(mut finding: Finding, failure: &Failure) -> Finding {
    finding.notes.push(format!("the query: {}", shortened(&failure.sql)));
    Finding { objects: vec![failure.object.clone()], sqlstate: failure.sqlstate.clone(), ..finding }
}

fn lasting_streak(evidence: &Evidence, failure: &Failure, streak: &FailureStreak) -> Finding {
    let (length, error) = (measured(millis(streak.length)), with_sqlstate(&failure.error, failure.sqlstate.as_ref()));
    let message = format!(
        "during {}, the running version's query `{}` failed for {length}: {error}",
        evidence.migration_or_file_name(streak.place),
        failure.name
    );
    let mut found = finding(FindingId::Breaking, Severity::Error, message, KEEP_WORKING);
    found.locations.extend(evidence.location(streak.place, "the failures began while this ran"));
    of_query(found, failure)
}

fn brief_streaks(evidence: &Evidence, streaks: &[&(Failure, FailureStreak)]) -> Option<Finding> {
    let (first, streak) = streaks.first()?;
    let names = listed(streaks.iter().map(|(failure, _)| format!("`{}`", failure.name)));
    let message =
        format!("while the migrations ran, {} failed for a moment: {names}", counted(streaks.len(), "workload query"));
    let mut found = finding(
        FindingId::WorkloadErrors,
        Severity::Warning,
        message,
        "make sure that the application retries, or make the change in one transaction or statement",
    );
    found.locations.extend(evidence.location(streak.place, "was running at the time"));
    found.notes.push(with_sqlstate(&first.error, first.sqlstate.as_ref()));
    Some(Finding { objects: streaks.iter().map(|(failure, _)| failure.object.clone()).collect(), ..found })
}
