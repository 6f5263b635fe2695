//! A statement did what it asks for, and that reaches further than its author may think.

use super::data_loss::changed_values;
use super::{grouped, joined, share};
use crate::checks::data_changes::{DataChange, DataChangeKind, RowCause, ValueCause};
use crate::model::{Finding, FindingId, Severity};
use crate::support::text::counted;
use crate::verdict::{Evidence, distinct, finding};

#[derive(PartialEq, Eq)]
struct Kind {
    id: FindingId,
    label: &'static str,
    advice: &'static str,
}

const EMPTIED: Kind = Kind {
    id: FindingId::TableEmptied,
    label: "empties it",
    advice: "if some rows are to stay, delete with a WHERE that does not match them",
};
const OVERWRITTEN: Kind = Kind {
    id: FindingId::ColumnOverwritten,
    label: "overwrites the values",
    advice: "check the statement's condition; if the old values may be needed, keep them in another column first",
};
const DUPLICATED: Kind = Kind {
    id: FindingId::DuplicatedRows,
    label: "copies the rows",
    advice: "copy each row once: a join must find one partner for it, and batches must not overlap",
};
const CASCADE: Kind = Kind {
    id: FindingId::CascadedChange,
    label: "sets this off",
    advice: "if those rows are to stay as they are, point them to a row that remains before this statement runs",
};
const TRIGGERED: Kind = Kind {
    id: FindingId::CascadedChange,
    label: "fires the trigger",
    advice: "if those rows are to stay as they are, have the trigger pass over this statement's changes",
};
const TIMESTAMP: Kind = Kind {
    id: FindingId::TimestampRewritten,
    label: "updates the rows",
    advice: "against ON UPDATE, set the column to itself in the same UPDATE; have a trigger pass over the backfill",
};

const SKIPPED: Kind = Kind {
    id: FindingId::SkippedRows,
    label: "skips them",
    advice: "leave IGNORE out, and resolve the rows that collide; keys that differ only in case collide under a _ci collation",
};
const ENCODED_TWICE: Kind = Kind {
    id: FindingId::DoubleEncoded,
    label: "converts the text",
    advice: "if the application wrote UTF-8 there, MODIFY the column to a binary type first, and then to utf8mb4",
};
const TIME_ZONE: Kind = Kind {
    id: FindingId::AssumedTimeZone,
    label: "converts the times",
    advice: "set the session's time zone to UTC first if the old values are in UTC; on PostgreSQL, say which zone \
             they are in with USING ... AT TIME ZONE",
};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let notable = evidence.results.data.notable.iter().filter(|it| !it.is_loss());
    let changes = notable.filter_map(|found| {
        let (kind, object, sentence) = change(found)?;
        Some(((kind, found.place), (object, sentence)))
    });
    let found = grouped(changes).into_iter().map(|((kind, place), changes)| {
        let (objects, sentences): (Vec<_>, Vec<_>) = changes.into_iter().unzip();
        let mut found = finding(kind.id, Severity::Warning, joined(&sentences), kind.advice);
        found.locations.extend(place.and_then(|place| evidence.location(place, kind.label)));
        Finding { objects: distinct(objects), ..found }
    });
    found.collect()
}

/// With its object and a sentence.
fn change(DataChange { table, rows_before: rows, kind, .. }: &DataChange) -> Option<(Kind, String, String)> {
    match kind {
        DataChangeKind::Rows { deleted, cause } => {
            let rows = share(*deleted, *rows);
            let (kind, sentence) = match cause {
                RowCause::Emptied => (EMPTIED, format!("the migration deleted {rows} of {table}")),
                RowCause::Rotated(kept) => (
                    Kind { advice: "if the application still reads those rows, copy them over", ..EMPTIED },
                    format!("{table} starts anew, with {rows} left in {kept}"),
                ),
                RowCause::Cascade(parent) => (CASCADE, format!("a cascade from {parent} deleted {rows} of {table}")),
                RowCause::Trigger(on) => (TRIGGERED, format!("a trigger on {on} deleted {rows} of {table}")),
                _ => return None,
            };
            Some((kind, table.to_string(), sentence))
        }
        DataChangeKind::SkippedRows { rows: skipped, .. } => {
            Some((SKIPPED, table.to_string(), format!("{table} lacks {} that it was given", share(*skipped, *rows))))
        }
        DataChangeKind::CutValues { .. } => None,
        DataChangeKind::DuplicatesInCopy { rows: more } => {
            let (had, more) = (counted(*rows as usize, "row"), counted(*more as usize, "duplicate"));
            Some((DUPLICATED, table.to_string(), format!("{table} had {had}, and its copy adds {more} of them")))
        }
        DataChangeKind::Values { column, counts, cause, .. } => {
            let (column, what) = (format!("{table}.{column}"), changed_values(*counts, *rows, false));
            let variety = |[before, after]: &[u64; 2]| match after < before {
                true => format!(", and its {before} distinct values became {after}"),
                false => String::new(),
            };
            let converted =
                Kind { advice: "if the old values may be needed, keep them in another column", ..OVERWRITTEN };
            let (kind, sentence) = match cause {
                ValueCause::Overwritten { distinct } => (OVERWRITTEN, format!("{column} {what}{}", variety(distinct))),
                ValueCause::Converted { distinct } if counts.lost() == 0 => {
                    (converted, format!("{column} was converted{}", variety(distinct)))
                }
                ValueCause::Converted { distinct } => {
                    (converted, format!("{column} {what} after its conversion{}", variety(distinct)))
                }
                ValueCause::NullsReplaced => (
                    Kind { advice: "choose the value yourself, with an UPDATE before this statement", ..OVERWRITTEN },
                    format!("the server put a value in place of NULL in {column}, in {}", share(counts.filled, *rows)),
                ),
                ValueCause::EncodedTwice => (
                    ENCODED_TWICE,
                    format!("{column} had UTF-8 in latin1, now encoded twice in {}", share(counts.overwritten, *rows)),
                ),
                ValueCause::AssumedTimeZone => {
                    let rows = share(counts.overwritten, *rows);
                    (TIME_ZONE, format!("{column} was taken for the session's local time, which is not UTC, in {rows}"))
                }
                ValueCause::Timestamp => (TIMESTAMP, format!("{column}, which no statement sets, {what}")),
                ValueCause::Cascade(parent) => (CASCADE, format!("through a cascade from {parent}, {column} {what}")),
                ValueCause::Trigger(on) => (TRIGGERED, format!("through a trigger on {on}, {column} {what}")),
                _ => return None,
            };
            Some((kind, column, sentence))
        }
    }
}
