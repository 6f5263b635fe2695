//! The wording that the formats share. All of it is plain text, which each format escapes in its own way.

use std::collections::BTreeSet;

use super::series::Series;
use crate::model::{Availability, Block, Finding, MigrationResult, Report, Severity, Status, Verdict};
use crate::model::{Provider, TableChange, TwinFacts};
use crate::support::duration::{configured, measured};
use crate::support::text::abridged;
use crate::support::text::{counted, printable};

pub fn verdict(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Pass => "PASS",
        Verdict::Fail => "FAIL",
        Verdict::Error => "NO VERDICT",
    }
}

pub fn severity(finding: &Finding) -> &'static str {
    if finding.severity == Severity::Error { "error" } else { "warning" }
}

/// Where a statement is. To the report a command is one file, so its migration's name stands in where that is known.
pub fn place(file: &str, migration: Option<&str>, line: usize) -> String {
    migration.filter(|name| *name != file).map_or_else(|| format!("{file}:{line}"), str::to_owned)
}

/// The severity, unless it is accepted.
pub fn kind(finding: &Finding) -> &'static str {
    if finding.accepted.is_some() { "accepted" } else { severity(finding) }
}

/// The rows that weigh most, in their own order.
pub fn most_important<T, K: Ord>(all: &[T], most: usize, weight: impl Fn(&T) -> K) -> Vec<&T> {
    let mut rows: Vec<_> = all.iter().enumerate().collect();
    rows.sort_by_cached_key(|(_, row)| std::cmp::Reverse(weight(row)));
    rows.truncate(most);
    rows.sort_by_key(|(index, _)| *index);
    rows.into_iter().map(|(_, row)| row).collect()
}

/// One that stopped weighs most, then one that made queries wait, then a slow one.
pub fn importance_of(report: &Report, migration: &MigrationResult) -> (bool, Option<u64>, u64) {
    let has_stopped = matches!(migration.status, Status::Killed | Status::Failed);
    (has_stopped, report.longest_wait_of(&migration.name), migration.duration_ms)
}

/// The errors, the last of which is what ended the run; then the warnings, and then what is accepted.
pub fn by_importance(report: &Report) -> Vec<&Finding> {
    let mut findings: Vec<_> = report.findings.iter().collect();
    findings.sort_by_key(|finding| (finding.severity != Severity::Error, finding.accepted.is_some()));
    findings
}

/// `3 migrations: 2 applied, 1 killed; longest wait 2.0s (writes to public.orders), budget 2s`.
pub fn summary(report: &Report) -> String {
    let migrations = tally(report);
    match report.longest_block() {
        _ if report.migrations.is_empty() => migrations,
        Some(block) => format!(
            "{migrations}; longest wait {} ({}), budget {}",
            measured(block.duration_ms),
            waiters(block),
            configured(report.budget_for(&block.schema, &block.table))
        ),
        None if report.availability == Availability::Unknown => migrations,
        None => format!("{migrations}; no query waited, budget {}", configured(report.budget_ms)),
    }
}

/// `3 migrations: 2 applied, 1 killed`.
pub fn tally(report: &Report) -> String {
    if report.migrations.is_empty() {
        return if report.verdict == Verdict::Pass { "nothing is pending" } else { "no migration was run" }.into();
    }
    let counts = [Status::Applied, Status::Killed, Status::Failed, Status::NotRun].into_iter().filter_map(|it| {
        let count = report.migrations.iter().filter(|migration| migration.status == it).count();
        (count > 0).then(|| format!("{count} {}", status(it)))
    });
    format!("{}: {}", counted(report.migrations.len(), "migration"), counts.collect::<Vec<_>>().join(", "))
}

pub fn status(status: Status) -> String {
    status.name().replace('-', " ")
}

/// `writes to public.orders`.
pub fn waiters(block: &Block) -> String {
    block.access.on(format!("{}.{}", block.schema, block.table))
}

/// What the run was made on, as names and values.
pub fn facts(report: &Report) -> Vec<(&str, String)> {
    let mut facts = Vec::new();
    facts.extend(report.labels.iter().map(|(name, value)| (name.as_str(), value.clone())));
    facts.extend(report.server.as_ref().map(|server| {
        ("server", format!("{} {}", server.engine, server.version.as_deref().unwrap_or_default()).trim().to_owned())
    }));
    facts.extend(report.snapshot.as_ref().map(|snapshot| {
        let taken = report.snapshot_taken_at.as_deref().map(|at| format!(", of {}", minute(at))).unwrap_or_default();
        ("snapshot", format!("{} ({}{taken})", snapshot.path, indicatif::DecimalBytes(snapshot.bytes)))
    }));
    facts.extend(report.tool.clone().map(|tool| ("tool", tool)));
    facts.extend(report.started_at.as_deref().map(|at| ("started", minute(at))));
    facts.extend((report.duration_ms > 0).then(|| ("took", measured(report.duration_ms))));
    facts.push(("migration-gate", report.gate_version.clone()));
    facts
}

/// `public.orders: 3 inserted, 2 deleted`.
pub fn change(change: &TableChange) -> String {
    let counts = [(change.inserted, "inserted"), (change.updated, "updated"), (change.deleted, "deleted")];
    let counts: Vec<_> =
        counts.iter().filter(|(count, _)| *count > 0).map(|(count, how)| format!("{count} {how}")).collect();
    format!("{}.{}: {}", change.schema, change.table, counts.join(", "))
}

/// That it ran on a twin, the cost, the rows that changed, what was checked and what was not, a line each.
pub fn coverage(report: &Report) -> Vec<String> {
    let mut lines = Vec::from_iter(report.twin.as_ref().map(TwinFacts::sentence));
    lines.extend(super::cost::lines(report));
    let Some(checked) = &report.checked else { return lines };
    let changes: Vec<_> = report.changes.iter().map(|it| format!("[{}]", change(it))).collect();
    lines.extend((!changes.is_empty()).then(|| format!("rows changed: {}", abridged(&changes))));
    let roles =
        Some(&checked.roles).filter(|roles| !roles.is_empty()).map(|roles| format!(", also as {}", abridged(roles)));
    let rows =
        (checked.tables_compared > 0).then(|| format!("; the rows of {}", counted(checked.tables_compared, "table")));
    let sender = report.role.as_ref().map(|role| format!("; the rights of {role}, who sent the migrations"));
    let unaffected =
        (checked.unaffected > 0).then(|| format!(" ({} left out)", counted(checked.unaffected, "unaffected object")));
    let [roles, rows, sender, unaffected] = [roles, rows, sender, unaffected].map(Option::unwrap_or_default);
    lines.push(format!(
        "checked: waits under load; tried {} of the running version's queries{unaffected}{roles}{rows}{sender}",
        checked.queries
    ));

    let is_external = report.server.as_ref().is_some_and(|server| server.provider == Provider::External);
    let sent_by = if is_external { "the clone's own user" } else { "a superuser" };
    let mut gaps = Vec::from_iter(
        report.role.is_none().then(|| format!("the deploy's rights ({sent_by} sent the migrations; see --role)")),
    );
    let objects: BTreeSet<_> = checked.unchecked.iter().map(|it| it.object.clone()).collect();
    gaps.extend(
        (!objects.is_empty())
            .then(|| format!("parts of {} (the JSON report says why)", abridged(&Vec::from_iter(objects)))),
    );
    lines.extend((!gaps.is_empty()).then(|| format!("not checked: {}", gaps.join("; "))));
    lines
}

pub fn day(rfc_3339: &str) -> &str {
    rfc_3339.get(..10).unwrap_or(rfc_3339)
}

fn minute(rfc_3339: &str) -> String {
    rfc_3339.get(..16).map_or_else(|| rfc_3339.to_owned(), |at| format!("{} UTC", at.replace('T', " ")))
}

/// What the baseline and the projection say beyond their findings, a line each.
pub fn outlook(report: &Report) -> Vec<String> {
    let mut lines = Vec::new();
    if let Some(baseline) = &report.baseline {
        lines.push(match baseline.reports {
            0 => format!("baseline: {} has no earlier run with a verdict, so nothing is compared", baseline.path),
            runs => format!(
                "baseline: {} of {} compared with {} in {}",
                baseline.migrations,
                counted(report.migrations.len(), "migration"),
                counted(runs, "earlier run"),
                baseline.path
            ),
        });
        let crossing = Series::all(baseline).filter(|series| series.crosses_budget_at.is_some());
        lines.extend(crossing.map(|series| format!("trend: {} {}", series.title, series.course())));
    }
    if let Some(projection) = &report.projection {
        let within = projection.estimates.iter().filter(|it| it.estimated_ms < it.budget_ms);
        lines.extend(within.take(5).map(|it| format!("projection: {}", it.sentence())));
        let skipped = projection.skipped.iter().take(5);
        lines.extend(skipped.map(|it| format!("projection: none for {}, since {}", it.object, it.reason)));
    }
    lines
}

/// All that a finding says after its message, for a format that has only text.
pub fn details(finding: &Finding) -> String {
    let mut parts = Vec::new();
    for location in &finding.locations {
        parts.push(format!("{}:{}: {}", location.path, location.line, location.label));
        parts.extend(location.sql.lines().map(|line| format!("    {line}")));
    }
    parts.extend(finding.notes.iter().map(|note| format!("note: {note}")));
    parts.extend(finding.accepted.iter().map(|reason| format!("accepted: {reason}")));
    parts.push(format!("help: {}", finding.fix));
    parts.extend(finding.fix_sql.iter().flat_map(|sql| sql.lines()).map(|line| format!("    {line}")));
    lines(&parts.join("\n"))
}

/// Without the characters that XML and HTML cannot hold, or that would end the line.
pub fn line(text: &str) -> String {
    printable(&text.replace('\n', " ")).replace(['\u{fffe}', '\u{ffff}', '\u{2028}', '\u{2029}'], "\u{fffd}")
}

pub fn lines(text: &str) -> String {
    text.lines().map(line).collect::<Vec<_>>().join("\n")
}
