//! Compares one changed table with its rows from before.

use anyhow::Result;
use tokio_util::sync::CancellationToken;

use super::DataResults;
use super::causes::Causes;
use super::compare::{ComparedColumn, Comparison, Differences};
use super::intent::{ColumnIntent, Intent};
use super::records::RecordFile;
use super::scan::{EVERY_ROW, HashedRows, Scan, sources};
use super::scope::{ChangedTable, Traffic};
use super::value_hash::Precision;
use crate::checks::catalog::{Column, ColumnPair, TablePair};
use crate::checks::requests::{Action, Requests, Writes};
use crate::engine::Client;
use crate::model::{Pattern, TableChange, any_matches};

pub struct TableComparer<'a> {
    pub requests: &'a Requests,
    pub writes: &'a Writes<'a>,
    pub traffic: &'a Traffic<'a>,
    pub retired: &'a [Pattern],
}

/// A column that is compared.
struct Compared<'a> {
    pair: &'a ColumnPair<'a>,
    /// In the records from before.
    position: usize,
    precision: Precision,
    intent: ColumnIntent<'a>,
}

impl TableComparer<'_> {
    /// The inner error says why the table could not be compared.
    pub async fn compare(
        &self,
        session: &mut dyn Client,
        table: &ChangedTable<'_>,
        before: HashedRows,
        results: &mut DataResults,
    ) -> Result<Result<(), String>> {
        let (pair, dialect) = (table.pair, session.dialect());
        let writes = self.writes.to(&pair.before.name);
        let intent = Intent { pair, requests: self.requests, writes, conditions: &before.conditions };
        let position = |column: &Column| before.columns.iter().position(|name| *name == column.name);
        let columns = pair.columns.iter().filter(|column| !self.traffic.updates(pair, column));
        let columns = columns.filter_map(|column| {
            let (position, precision) = (position(column.before)?, precision(column));
            Some(Compared { pair: column, position, precision, intent: intent.column(column) })
        });
        let columns: Vec<_> = columns.collect();
        let key = key(pair, &columns);
        if key.is_none() && self.traffic.writes_to(pair) {
            return Ok(Err("it has no key to tell its rows from those that the workload commits".into()));
        }
        let mut filled = intent.filled_conditions(dialect);
        filled.retain(|_| !self.traffic.updates_any(pair));
        let scan = Scan {
            sources: sources(pair.after, table.heaps_after.iter().copied()),
            columns: columns.iter().map(|column| (column.pair.after, column.pair.before.family)).collect(),
            conditions: filled,
            read_as_utf8: Vec::new(),
        };
        let after = match RecordFile::new() {
            Ok(file) => scan.run(session, &file).await?,
            Err(error) => Err(format!("cannot create a temporary file: {error}")),
        };
        let after = match after {
            Ok(after) => after,
            Err(why) => return Ok(Err(why)),
        };

        let missing: Vec<_> = left_out(pair).into_iter().filter_map(|it| Some((it, position(it)?))).collect();
        let stop = CancellationToken::new();
        let compared = |(after, column): (usize, &Compared)| ComparedColumn {
            before: column.position,
            after,
            precision: column.precision,
            updates: column.intent.rows,
        };
        let comparison = Comparison {
            before: before.records.clone(),
            after: after.records,
            columns: columns.iter().enumerate().map(compared).collect(),
            key_may_change: key.iter().flatten().any(|at| may_change(&intent, &columns[*at])),
            key,
            is_copy: pair.is_replaced,
            deletes: intent.deleted_rows(),
            pairs_unmatched_rows: !intent.reinserts(),
            missing: missing.iter().map(|(_, position)| *position).collect(),
            stop: stop.clone(),
        };
        let _stop_on_interrupt = stop.drop_guard();
        let mut differences = match tokio::task::spawn_blocking(move || comparison.run()).await? {
            Ok(differences) => differences,
            Err(error) => return Ok(Err(format!("cannot sort in a temporary file: {error}"))),
        };

        self.leave_traffic_out(pair, &mut differences, results);
        if pair.is_replaced && differences.deleted > 0 && intent.deleted_rows() & EVERY_ROW != 0 {
            let reason = "rows that the migration's DELETE removed cannot be told from rows that its copy left out";
            results.note_unchecked(&pair.before.name, reason.into());
        }
        let causes = Causes { intent: &intent, differences: &differences, is_whole: table.is_whole() };
        let is_used = |column: &Column| !any_matches(self.retired, &format!("{}.{}", pair.before.name, column.name));
        let of_columns = columns.iter().zip(&differences.columns).filter(|(column, _)| is_used(column.pair.before));
        let of_columns =
            of_columns.filter_map(|(it, found)| causes.of_column(it.pair, &it.intent, it.precision, found));
        let of_missing = missing.iter().zip(&differences.missing).filter(|((column, _), _)| is_used(column));
        let of_missing = of_missing.filter_map(|((column, _), values)| causes.of_missing_column(column, *values));
        if !any_matches(self.retired, &pair.before.name.to_string()) {
            let of_rows = causes.of_rows().into_iter().chain(causes.of_duplicates());
            results.notable.extend(of_rows.chain(of_columns).chain(of_missing));
        }
        let (name, Differences { inserted, updated, deleted, .. }) = (pair.after.name.clone(), differences);
        results.note_change(TableChange { schema: name.schema, table: name.table, inserted, updated, deleted });
        Ok(Ok(()))
    }

    fn leave_traffic_out(&self, pair: &TablePair, differences: &mut Differences, results: &mut DataResults) {
        let mut unknown = Vec::new();
        if self.traffic.inserts(pair) {
            (differences.inserted, differences.duplicated) = (0, 0);
            unknown.push("inserts".to_owned());
        }
        if self.traffic.deletes(pair) && differences.deleted < differences.rows_before {
            (differences.deleted, differences.deleted_unasked) = (0, 0);
            unknown.push("deletes".to_owned());
        }
        let updated = pair.columns.iter().filter(|column| self.traffic.updates(pair, column));
        unknown.extend(updated.map(|column| format!("updates of {}", column.before.name)));
        if !unknown.is_empty() {
            let reason = format!("the workload commits {}, so the migration's are not counted", unknown.join(", "));
            results.note_unchecked(&pair.before.name, reason);
        }
    }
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
    let is_set = !column.intent.updates.is_empty() || intent.indirect_update(column.pair).is_some();
    let is_retyped = column.intent.rebuild.is_some() && (!intent.pair.is_replaced || !column.pair.has_same_type());
    is_converted || is_set || (is_retyped && !intent.reinserts())
}

/// The first key that the migration leaves alone, or else the first, as positions in `columns`.
fn key(pair: &TablePair, columns: &[Compared]) -> Option<Vec<usize>> {
    let position = |at: usize| {
        let found = columns.iter().position(|column| column.pair.before.name == pair.before.columns[at].name);
        found.filter(|found| columns[*found].precision != Precision::Presence)
    };
    let keys = pair.before.row_keys().filter_map(|key| key.into_iter().map(position).collect::<Option<Vec<_>>>());
    let is_touched = |column: &Compared| {
        let is_retyped = !column.pair.has_same_type();
        column.intent.rows != 0 || column.intent.conversion.is_some() || column.pair.is_recreated || is_retyped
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
