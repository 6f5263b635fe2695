//! Rows or values are gone, and no statement asked for that.

use super::{grouped, joined, share};
use crate::checks::data_changes::{DataChange, DataChangeKind, Rebuild, RowCause, ValueCause, ValueCounts};
use crate::model::{Finding, FindingId, Severity};
use crate::support::text::{as_yaml, counted};
use crate::verdict::{Evidence, finding};

const UNEXPLAINED: &str = "look for a trigger, a rule or dynamic SQL that writes to it; --keep leaves the clone";

/// What happened, what to say of the statement, and what to do instead.
struct Loss {
    sentence: String,
    label: &'static str,
    advice: &'static str,
    may_be_uncounted: bool,
}

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let notable = evidence.results.data.notable.iter().filter(|it| it.is_loss());
    let losses = notable.filter_map(|found| Some(((&found.table, found.place), loss(found)?)));
    let found = grouped(losses).into_iter().map(|((table, place), losses)| {
        let sentences: Vec<_> = losses.iter().map(|loss| loss.sentence.clone()).collect();
        let fix = format!(
            "{}; if the loss is intended, add this to the gate file: accept: [{{ id: {}, object: {}, reason: WHY }}]",
            losses[0].advice,
            FindingId::DataLoss,
            as_yaml(&table.to_string())
        );
        let mut found = finding(FindingId::DataLoss, Severity::Error, joined(&sentences), fix);
        found.locations.extend(place.and_then(|place| evidence.location(place, losses[0].label)));
        if losses.iter().any(|loss| loss.may_be_uncounted) {
            found.notes.push(
                "code writes to the table too, and excuses none of this, since the server gave no count for it".into(),
            );
        }
        Finding { objects: vec![table.to_string()], ..found }
    });
    found.collect()
}

fn loss(DataChange { table, rows_before, kind, may_be_uncounted, .. }: &DataChange) -> Option<Loss> {
    let (sentence, label, advice) = match kind {
        DataChangeKind::Rows { deleted, cause } => {
            let lost = format!("{table} lost {}", share(*deleted, *rows_before));
            match cause {
                RowCause::LeftOutOfCopy(kept) => (
                    match kept {
                        Some(kept) => format!("{lost}, which its copy lacks; the old table is kept as {kept}"),
                        None => format!("{lost}, which its copy lacks"),
                    },
                    "leaves them out",
                    "copy every row, let none be skipped as a duplicate, and compare the counts before the swap",
                ),
                RowCause::Recreated => (
                    format!("{lost}: it was dropped and created again"),
                    "drops the rows with the table",
                    "change the table with ALTER TABLE, or copy its rows into the new one",
                ),
                RowCause::EmptiedByCascade(parent) => (
                    format!("{lost} to a cascade from {parent}"),
                    "cascades",
                    "change the parent's rows in place, and delete only those that nothing refers to",
                ),
                RowCause::DuplicatesIgnored => (
                    format!("{lost}, which ALTER IGNORE deleted"),
                    "deletes the rows that break a new key",
                    "resolve the duplicates first, and leave IGNORE out",
                ),
                RowCause::Unexplained => (
                    format!("{lost}, and no statement's count of deleted rows explains that"),
                    "is the last to name the table",
                    UNEXPLAINED,
                ),
                RowCause::Emptied | RowCause::Rotated(_) | RowCause::Cascade(_) | RowCause::Trigger(_) => return None,
            }
        }
        DataChangeKind::DuplicatesInCopy { .. } => return None,
        DataChangeKind::SkippedRows { rows, .. } => (
            format!(
                "{table} lacks {} that it was given, and their source no longer has them",
                share(*rows, *rows_before)
            ),
            "skips them",
            "leave IGNORE out, and resolve the rows that collide",
        ),
        DataChangeKind::CutValues { values, are_all } => (
            format!(
                "the server cut {}{} to fit {table}",
                if *are_all { "" } else { "at least " },
                counted(*values as usize, "value")
            ),
            "gave a warning in place of an error",
            "leave IGNORE out, keep a strict sql_mode, and choose a type that holds every value",
        ),
        DataChangeKind::Values { column, counts, types, is_key, cause } => {
            let column = format!("{table}.{column}");
            let what = changed_values(*counts, *rows_before, *is_key);
            let types = types.as_ref().map(|(from, to)| format!(" from {from} to {to}")).unwrap_or_default();
            let as_new_type = if types.is_empty() { String::new() } else { format!(", with its type changed{types}") };
            let keep_values = "choose a type that holds every value, or change the values first with an UPDATE";
            match cause {
                ValueCause::Rebuilt(Rebuild::TypeChange) => {
                    (format!("{column} {what} after its type change{types}"), "converts the values", keep_values)
                }
                ValueCause::Rebuilt(Rebuild::NewColumn) => (
                    format!("{column} {what} after a new column took its name{as_new_type}"),
                    "replaces the column",
                    "change the column in place, or copy every value to the new one before the old is dropped",
                ),
                ValueCause::Rebuilt(Rebuild::Copy) => (
                    format!("{column} {what} in the table's copy{as_new_type}"),
                    "does not bring the values over",
                    "copy every column, the key too, into a type that holds every value",
                ),
                ValueCause::Merged(before, after) => (
                    format!("{column} had {before} distinct values, and has {after} after its type change{types}"),
                    "converts the values",
                    keep_values,
                ),
                ValueCause::Unexplained => (
                    format!("{column} {what}, and no statement's count of updated rows explains that"),
                    "is the last to name the table",
                    UNEXPLAINED,
                ),
                ValueCause::LeftOutOfCopy => (
                    format!(
                        "{column} had a value in {}, and the table's copy lacks it",
                        share(counts.wiped, *rows_before)
                    ),
                    "leaves the column out",
                    "give the copy every column, or list this one under `compatibility.retired`",
                ),
                _ => return None,
            }
        }
    };
    Some(Loss { sentence, label, advice, may_be_uncounted: *may_be_uncounted })
}

/// `has another value in 3 of 40 rows`.
pub fn changed_values(counts: ValueCounts, rows: u64, is_key: bool) -> String {
    let changed = if is_key { "is renumbered" } else { "has another value" };
    match (counts.overwritten, counts.wiped) {
        (0, wiped) => format!("went to NULL in {}", share(wiped, rows)),
        (overwritten, 0) => format!("{changed} in {}", share(overwritten, rows)),
        (overwritten, wiped) => format!("{changed} in {} and went to NULL in {wiped}", share(overwritten, rows)),
    }
}
