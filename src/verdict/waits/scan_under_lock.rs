//! A large table is read in full, or indexed, under a lock that stops queries. However short that was today, it grows
//! with the table. A scan of 10,000 rows can be over before the next sample, so where the server always scans for a
//! statement that it has accepted, the text is enough; for any other, a query must have waited.

use std::time::Duration;

use super::growing_lock::size;
use crate::model::{Family, Finding, FindingId, Flavour, LARGE_TABLE, Severity, TableName};
use crate::rehearsal::{BlockedQuery, StatementId};
use crate::sql::operation::{Alteration, ColumnChange, Constraint, ConstraintKind, MaintenanceCommand};
use crate::sql::{Operation, Statement};
use crate::support::duration::{measured, millis};
use crate::verdict::advice::Harm;
use crate::verdict::{Evidence, distinct, finding};

/// A wait this long is more than a change to the catalog takes.
const NOTICEABLE_WAIT: Duration = Duration::from_millis(20);
const MOST_LOCATIONS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Work {
    IndexBuild,
    Scan,
}

struct Scan<'a> {
    place: StatementId,
    table: &'a TableName,
    work: Work,
    /// The statement that took the lock.
    locked_by: StatementId,
    wait: Option<&'a BlockedQuery>,
}

/// `told` are the tables that another finding names already.
pub fn find(evidence: &Evidence, told: &[String]) -> Option<Finding> {
    let mut scans = scans(evidence, evidence.clone?.server.flavour);
    scans.retain(|scan| !told.contains(&scan.table.to_string()));
    scans.sort_by_key(|scan| std::cmp::Reverse(evidence.results.before.storage.get(scan.table).map(|it| it.rows)));
    let first = scans.first()?;
    let work = |scan: &Scan| if scan.work == Work::IndexBuild { "builds an index on" } else { "scans" };
    let waited = first.wait.map(|block| format!("; they waited {}", measured(millis(block.waited))));
    let message = format!(
        "the migration {} {}{} under a lock that stops queries, which takes longer as the table grows{}",
        work(first),
        first.table,
        size(evidence, first.table),
        waited.unwrap_or_default()
    );
    let harm = if first.locked_by == first.place { Harm::SlowStatement } else { Harm::KeptLock };
    let mut found = evidence.advised_in_own_words(
        finding(FindingId::LongLock, Severity::Warning, message, ""),
        first.locked_by,
        harm,
    );
    for scan in scans.iter().take(MOST_LOCATIONS) {
        if scan.locked_by != scan.place {
            found.locations.extend(evidence.location(scan.locked_by, format!("locks {}", scan.table.table)));
        }
        found.locations.extend(evidence.location(scan.place, format!("{} {}", work(scan), scan.table.table)));
    }
    Some(Finding { objects: distinct(scans.iter().map(|scan| scan.table)), ..found })
}

fn scans<'a>(evidence: &'a Evidence, flavour: Flavour) -> Vec<Scan<'a>> {
    let Evidence { seen, results, .. } = *evidence;
    let large: Vec<_> =
        results.before.storage.iter().filter(|(_, it)| it.rows >= LARGE_TABLE).map(|(table, _)| table).collect();
    let rewritten = &results.schema_changes.rewritten;
    let mut scans = Vec::new();
    for (place, statement) in evidence.statements_sent().filter(|_| !large.is_empty()) {
        let wait_on = |table: &TableName| {
            let is_its = |block: &&BlockedQuery| block.during == place && block.blame.is_held_table_lock();
            seen.blocks.iter().filter(is_its).find(|block| block.table == *table)
        };
        // `REINDEX INDEX` names no table.
        let is_about = |table: &TableName| {
            statement.mentions.first() == Some(&table.table)
                || is_reindex(statement.operation()) && wait_on(table).is_some()
                || seen.ran_under_lock.get(&place).is_some_and(|(locked, _)| locked == table)
        };
        for table in large.iter().copied().filter(|table| is_about(table)) {
            let operation = statement.operation();
            let is_own = operation.table().is_some_and(|name| name.name == table.table && name.matches(table));
            let kept_lock = seen.ran_under_lock.get(&place).filter(|(locked, _)| locked == table);
            let wait = wait_on(table);
            let certain = match flavour.family() {
                _ if !is_own => None,
                Family::Postgres => work_on_postgres(operation, kept_lock.is_some(), rewritten.contains(table)),
                Family::Mysql => work_on_mysql(operation),
            };
            let unproven = is_own && sets_not_null_without_proof(evidence, operation, table);
            let noticed = wait.filter(|block| block.waited >= NOTICEABLE_WAIT);
            let work = certain.or(unproven.then_some(Work::Scan)).or_else(|| work_that_waited(statement, noticed?));
            let Some(work) = work else { continue };
            let takes_own_lock = statement.effect.may_change_schema() && !operation.table_changes().any(is_validation);
            let earlier = kept_lock.map(|(_, blame)| blame.place).or(wait.map(|block| block.blame.place));
            let locked_by = earlier.filter(|_| !takes_own_lock).unwrap_or(place);
            scans.push(Scan { place, table, work, locked_by, wait });
        }
    }
    scans
}

fn is_reindex(operation: &Operation) -> bool {
    matches!(operation, Operation::Maintain(it) if it.command == MaintenanceCommand::Reindex)
}

fn is_validation(change: &Alteration) -> bool {
    matches!(change, Alteration::ValidateConstraint(_))
}

/// Those of a new column too.
fn new_constraints(change: &Alteration) -> Vec<&Constraint> {
    match change {
        Alteration::AddConstraint(constraint) => vec![constraint],
        Alteration::AddColumn { column, .. } => column.constraints().collect(),
        _ => Vec::new(),
    }
}

fn work_on_postgres(operation: &Operation, is_under_lock: bool, is_rewritten: bool) -> Option<Work> {
    let of_change = |change: &Alteration| {
        // A new column's own `REFERENCES` is checked only if the column has a default.
        let is_empty = matches!(change, Alteration::AddColumn { column, .. } if column.default_value().is_none());
        let of_constraint = |constraint: &Constraint| match constraint.kind {
            ConstraintKind::Check(_) => (!constraint.is_not_valid).then_some(Work::Scan),
            ConstraintKind::ForeignKey { .. } => (!constraint.is_not_valid && !is_empty).then_some(Work::Scan),
            ConstraintKind::NotNull => None,
            _ => constraint.using_index.is_none().then_some(Work::IndexBuild),
        };
        let scans = match change {
            Alteration::ValidateConstraint(_) => is_under_lock || operation.table_changes().count() > 1,
            Alteration::AlterColumn { change: ColumnChange::SetType { .. }, .. } => is_rewritten,
            _ => false,
        };
        new_constraints(change).into_iter().find_map(of_constraint).or(scans.then_some(Work::Scan))
    };
    match operation {
        Operation::CreateIndex(index) => (!index.is_concurrent && !index.is_only).then_some(Work::IndexBuild),
        _ if is_reindex(operation) => (!operation.is_concurrent()).then_some(Work::IndexBuild),
        Operation::Update(_) | Operation::Delete(_) => {
            (is_under_lock && operation.rows()?.condition.is_none()).then_some(Work::Scan)
        }
        _ => operation.table_changes().find_map(of_change),
    }
}

/// PostgreSQL skips the scan of `SET NOT NULL` where a valid check says as much. The checks of the snapshot are known
/// here by name only, so any that is named after the column, or that the migrations add, is taken for such a one.
fn sets_not_null_without_proof(evidence: &Evidence, operation: &Operation, table: &TableName) -> bool {
    let relation = evidence.results.before.relations.get(table);
    let is_proven = |column: &str| {
        let says_it = |words: &[String]| words == [&column.to_lowercase(), "is", "not", "null"];
        let is_stated =
            |it: &Constraint| matches!(&it.kind, ConstraintKind::Check(rule) if rule.words.windows(4).any(says_it));
        let in_snapshot = relation.is_some_and(|relation| {
            relation.column(column).is_some_and(|it| !it.is_nullable)
                || relation.constraints.iter().any(|name| name.contains(column) && !name.ends_with("key"))
        });
        let changes = evidence.statements_sent().flat_map(|(_, it)| it.operations()).flat_map(Operation::table_changes);
        in_snapshot || changes.flat_map(new_constraints).any(is_stated)
    };
    operation.table_changes().any(|it| {
        matches!(it, Alteration::AlterColumn { column, change: ColumnChange::SetNotNull } if !is_proven(&column.name))
    })
}

fn new_indexes(operation: &Operation) -> impl Iterator<Item = &ConstraintKind> {
    let own = if let Operation::CreateIndex(index) = operation { Some(&index.kind) } else { None };
    let added = operation.table_changes().flat_map(new_constraints).map(|constraint| &constraint.kind);
    own.into_iter()
        .chain(added.filter(|kind| !matches!(kind, ConstraintKind::Check(_) | ConstraintKind::ForeignKey { .. })))
}

/// InnoDB builds these kinds of index only while writes wait.
fn work_on_mysql(operation: &Operation) -> Option<Work> {
    new_indexes(operation)
        .any(|kind| matches!(kind, ConstraintKind::Fulltext | ConstraintKind::Spatial))
        .then_some(Work::IndexBuild)
}

fn work_that_waited(statement: &Statement, wait: &BlockedQuery) -> Option<Work> {
    // MySQL takes this lock to copy a table, or to build an index with `LOCK = SHARED`.
    let (operation, copies) = (statement.operation(), wait.blame.lock == "SHARED_NO_WRITE");
    if is_reindex(operation) || (copies && new_indexes(operation).next().is_some()) {
        return Some(Work::IndexBuild);
    }
    let reads_rows = operation.writes_rows() || matches!(operation, Operation::Select | Operation::LockRows(_));
    let attaches = operation.table_changes().any(|it| matches!(it, Alteration::AttachPartition(_)));
    (copies || reads_rows || attaches).then_some(Work::Scan)
}
