//! Compares one changed table with its rows from before.

use anyhow::Result;

use super::causes::{Causes, Compared, DataChange, ValueCause};
use super::intent::{Intent, Rebuild};
use super::ledger::{Allowance, Ledger};
use super::scope::ChangedTable;
use super::traffic::Traffic;
use super::{DataResults, double_encoding};
use crate::checks::Outcome;
use crate::checks::requests::{Action, Origin};
use crate::checks::rows::{
    ColumnDifferences, ComparedColumn, Comparison, Differences, HashedRows, Precision, RecordFile, Scan, ScannedColumn,
    sources,
};
use crate::checks::transition::{ColumnPair, TablePair};
use crate::engine::{Client, Column};
use crate::model::{Family, Pattern, TableChange, any_matches};
use crate::sql::operation::ObjectKind;
use crate::sql::{Dialect, Operation};

pub struct TableComparer<'a> {
    pub ledger: &'a Ledger<'a>,
    pub traffic: &'a Traffic<'a>,
    pub retired: &'a [Pattern],
}

impl TableComparer<'_> {
    pub async fn compare(
        &self,
        session: &mut dyn Client,
        table: &ChangedTable<'_>,
        before: HashedRows,
        results: &mut DataResults,
    ) -> Result<Outcome<Vec<DataChange>>> {
        let (pair, dialect) = (table.pair, session.dialect());
        let intent = Intent { pair, ledger: self.ledger };
        let (positions, columns) = self.columns(&intent, &before);
        let key = key(pair, &columns);
        if key.is_none() && self.traffic.writes_to(pair) {
            return Ok(Outcome::NotChecked(
                "it has no key to tell its rows from those that the workload commits".into(),
            ));
        }
        let scan = |read: fn(Dialect, &ColumnPair) -> ScannedColumn| Scan {
            sources: sources(dialect, pair.after, table.heaps_after.iter().copied()),
            columns: columns.iter().map(|column| read(dialect, column.pair)).collect(),
            updated_if: intent.filled_condition(dialect).filter(|_| !self.traffic.updates_any(pair)),
        };
        let missing = left_out(pair).into_iter().filter_map(|it| Some((it, before.position(&it.name)?)));
        let (missing, missing_positions): (Vec<_>, _) = missing.unzip();
        let compared = |(after, (column, before)): (usize, (&Compared, usize))| ComparedColumn {
            before,
            after,
            precision: column.precision,
            is_set: is_set(column),
            counts_as_update: column.traffic.is_none(),
        };
        let deletes = self.deletes(&intent, table, &before);
        let comparison = Comparison {
            before,
            after: scan(as_it_is).run(session, &RecordFile::new()?).await?,
            columns: columns.iter().zip(positions).enumerate().map(compared).collect(),
            key_may_change: key.iter().flatten().any(|at| may_change(&intent, &columns[*at])),
            key,
            is_copy: pair.is_replaced,
            pairs_unmatched_rows: !intent.reinserts(),
            missing: missing_positions,
        };
        let differences = comparison.clone().run().await?;
        let possible_updates = self.possible_updates(&intent, deletes);
        let causes = Causes {
            intent: &intent,
            differences: &differences,
            is_whole: table.is_whole(),
            deletes,
            possible_updates,
        };
        self.note_counts(&causes, &columns, results);
        if any_matches(self.retired, &pair.before.name.to_string()) {
            return Ok(Outcome::Clean);
        }

        let is_used = |column: &Column| !any_matches(self.retired, &format!("{}.{}", pair.before.name, column.name));
        let mut found: Vec<_> = causes.of_rows().into_iter().chain(causes.of_duplicates()).collect();
        let mut in_utc = None;
        for (at, column) in columns.iter().enumerate().filter(|(_, column)| is_used(column.pair.before)) {
            if let Some(change) = causes.of_column(column, &differences.columns[at]) {
                found.push(change);
            } else if gains_time_zone(column) {
                let shifted: &Differences = match &mut in_utc {
                    Some(known) => known,
                    None => {
                        let after = scan(as_utc).run(session, &RecordFile::new()?).await?;
                        in_utc.insert(Comparison { after, ..comparison.clone() }.run().await?)
                    }
                };
                let shifted = causes.unasked(column, shifted.columns[at].counts).overwritten;
                found.extend(causes.of_redefinition(column.pair, shifted, ValueCause::AssumedTimeZone));
            } else {
                let garbled = double_encoding::count(session, pair.after, column.pair).await?;
                found.extend(causes.of_redefinition(column.pair, garbled, ValueCause::EncodedTwice));
            }
        }
        let missing = missing.into_iter().zip(&differences.missing).filter(|(column, _)| is_used(column));
        found.extend(missing.filter_map(|(column, values)| causes.of_missing_column(column, *values)));
        Ok(match self.hidden_loss(&causes, &columns) {
            Some(why) if !found.iter().any(DataChange::is_loss) => Outcome::NotChecked(why),
            _ if found.is_empty() => Outcome::Clean,
            _ => Outcome::Found(found),
        })
    }

    /// With their positions in `before`. One that the workloads set is left out, unless a rebuild may have changed it.
    fn columns<'a>(&self, intent: &Intent<'a>, before: &HashedRows) -> (Vec<usize>, Vec<Compared<'a>>) {
        let columns = intent.pair.columns.iter().filter_map(|pair| {
            let traffic = self.traffic.updated_rows(intent.pair, pair);
            let column = Compared { pair, precision: precision(pair), intent: intent.column(pair), traffic };
            let is_compared = traffic.is_none() || column.intent.rebuild.is_some();
            before.position(&pair.before.name).filter(|_| is_compared).map(|position| (position, column))
        });
        columns.unzip()
    }

    fn deletes(&self, intent: &Intent, table: &ChangedTable, before: &HashedRows) -> Allowance {
        let pair = table.pair;
        let partitions = table.heaps_before.iter().zip(&before.rows_by_source).filter(|_| !pair.is_replaced);
        let dropped = partitions.filter(|(old, _)| pair.after.heaps.iter().all(|new| new.id != old.id));
        let unseen = Allowance { possible: self.traffic.possible_rows(pair), ..Allowance::default() };
        (intent.deleted_rows().plus(unseen))
            .plus(Allowance::exactly(dropped.map(|(_, rows)| rows).sum()))
            .plus(Allowance::exactly(self.traffic.deleted_rows(pair).unwrap_or(0)))
    }

    fn possible_updates(&self, intent: &Intent, deletes: Allowance) -> u64 {
        // A renamed enum value reads differently in rows that nothing wrote.
        let is_on_type = |it: &Operation| matches!(it, Operation::Alter(it) if it.kind == ObjectKind::Type);
        let alters_type = intent.pair.columns.iter().any(|column| column.before.labels != column.after.labels)
            || self.ledger.requests.last(is_on_type).is_some();
        if alters_type || intent.writes().any(|write| write.origin != Origin::Statement) {
            return u64::MAX;
        }
        intent.updated_rows().plus(deletes).possible
    }

    /// Why a loss could not be told from the writes beside it.
    fn hidden_loss(&self, causes: &Causes, columns: &[Compared]) -> Option<String> {
        let (pair, differences) = (causes.intent.pair, causes.differences);
        if pair.is_replaced && differences.deleted > 0 && self.traffic.deleted_rows(pair).is_some() {
            return Some("rows that the workload deleted cannot be told from rows that the copy left out".into());
        }
        let is_set_by_both = |column: &&ColumnPair| {
            self.traffic.updated_rows(pair, column).is_some() && !causes.intent.column(column).updates.is_empty()
        };
        if let Some(column) = pair.columns.iter().find(is_set_by_both) {
            return Some(format!("both the migration and the workload set {}", column.before.name));
        }
        let is_hidden = |(column, found): &(&Compared, &ColumnDifferences)| {
            let may_lose = column.intent.rebuild.is_some_and(|it| it != Rebuild::TypeChange)
                || !column.pair.has_room_for_every_value();
            may_lose && found.counts.lost() > 0 && (column.intent.is_set_indirectly || column.traffic.is_some())
        };
        let (column, _) = columns.iter().zip(&differences.columns).find(is_hidden)?;
        let writer = if column.intent.is_set_indirectly { "a trigger or a cascade" } else { "the workload" };
        Some(format!("{writer} sets {}, whose old values may also be lost in its rebuild", column.pair.before.name))
    }

    /// Puts the migration's own changes into the report, and says which the workloads keep from being counted.
    fn note_counts(&self, causes: &Causes, columns: &[Compared], results: &mut DataResults) {
        let (pair, &Differences { mut inserted, updated, mut deleted, rows_before, .. }) =
            (causes.intent.pair, causes.differences);
        let mut unknown = Vec::new();
        if self.traffic.inserts(pair) {
            inserted = 0;
            unknown.push("inserts".to_owned());
        }
        if let Some(rows) = self.traffic.deleted_rows(pair).filter(|_| deleted < rows_before) {
            deleted = deleted.saturating_sub(rows);
            unknown.push("deletes".to_owned());
        }
        let is_left_out = |pair: &&ColumnPair| {
            let is_own = columns.iter().any(|it| it.traffic.is_none() && it.pair.before.name == pair.before.name);
            !is_own && !pair.before.is_generated
        };
        unknown.extend(pair.columns.iter().filter(is_left_out).map(|it| format!("updates of {}", it.before.name)));
        if !unknown.is_empty() {
            let reason = format!("the workload commits {}, so the migration's are not counted", unknown.join(", "));
            results.note_unchecked(&pair.before.name, reason);
        }
        let name = pair.after.name.clone();
        results.note_change(TableChange { schema: name.schema, table: name.table, inserted, updated, deleted });
    }
}

fn as_it_is(dialect: Dialect, column: &ColumnPair) -> ScannedColumn {
    ScannedColumn { family: column.before.family, ..ScannedColumn::of(dialect, column.after) }
}

fn as_utc(dialect: Dialect, column: &ColumnPair) -> ScannedColumn {
    let (scanned, name) = (as_it_is(dialect, column), dialect.name(&column.after.name));
    let sql = match dialect.family() {
        _ if has_time_zone(column.before) || !has_time_zone(column.after) => return scanned,
        Family::Postgres => format!("{name} AT TIME ZONE 'UTC'"),
        Family::Mysql => format!("CONVERT_TZ({name}, @@time_zone, '+00:00')"),
    };
    ScannedColumn { sql, ..scanned }
}

/// MySQL's `TIMESTAMP` is kept in UTC, and shown in the session's zone.
fn has_time_zone(column: &Column) -> bool {
    let name = &column.type_name;
    name.starts_with("timestamp") && !name.contains("without time zone") && !name.ends_with(']')
}

/// With no expression of the author's own that says which zone the old values were in.
fn gains_time_zone(Compared { pair, intent, precision, .. }: &Compared) -> bool {
    let has_expression = intent.conversion.is_some_and(|conversion| conversion.place.is_some());
    !has_time_zone(pair.before) && has_time_zone(pair.after) && *precision == Precision::Meaning && !has_expression
}

fn is_set(Compared { intent, traffic, .. }: &Compared) -> bool {
    intent.rows.named > 0 || intent.is_set_indirectly || traffic.is_some()
}

fn precision(column: &ColumnPair) -> Precision {
    match column.before.type_name == column.after.type_name {
        true => Precision::Spelling,
        false => Precision::of_conversion(column.before.family, column.after.family),
    }
}

/// A copy with the same type, and a wider integer, keep a key as it is.
fn may_change(intent: &Intent, column: &Compared) -> bool {
    let is_converted = column.intent.conversion.is_some() || column.pair.is_recreated;
    let is_retyped = column.intent.rebuild.is_some() && (!intent.pair.is_replaced || !column.pair.has_same_type());
    is_converted || is_set(column) || (is_retyped && !intent.reinserts())
}

/// The first key that the migration leaves alone, or else the first, as positions in `columns`.
fn key(pair: &TablePair, columns: &[Compared]) -> Option<Vec<usize>> {
    let position = |at: usize| {
        let found = columns.iter().position(|column| column.pair.before.name == pair.before.columns[at].name);
        found.filter(|found| columns[*found].precision != Precision::Presence)
    };
    let keys = pair.before.addresses().filter_map(|key| key.into_iter().map(position).collect::<Option<Vec<_>>>());
    let is_touched = |column: &Compared| {
        let is_retyped = !column.pair.has_same_type();
        is_set(column) || column.intent.conversion.is_some() || column.pair.is_recreated || is_retyped
    };
    keys.min_by_key(|key| key.iter().any(|at| is_touched(&columns[*at])))
}

/// The columns that a copy lacks, though no statement drops them and their values can have gone nowhere else.
fn left_out<'a>(pair: &TablePair<'a>) -> Vec<&'a Column> {
    if !pair.is_replaced || pair.copy().is_none() || pair.after.columns.len() > pair.columns.len() {
        return Vec::new();
    }
    let is_asked_for = |column: &Column| {
        let name = column.name.to_lowercase();
        pair.history.has(|action| match action {
            Action::DropColumn(dropped) => *dropped == name,
            Action::Copy(values) => values.iter().any(|(_, value)| value.words.contains(&name)),
            _ => false,
        })
    };
    pair.before.columns.iter().filter(|column| pair.column(&column.name).is_none() && !is_asked_for(column)).collect()
}
