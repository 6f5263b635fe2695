//! Rows that MySQL or MariaDB skipped, and values that it cut, with a warning in place of an error.

use anyhow::Result;

use super::causes::{DataChange, DataChangeKind};
use crate::checks::rows::count_distinct_rows;
use crate::checks::second_clone::SecondClone;
use crate::checks::transition::TablePair;
use crate::checks::{Context, Migrated, Outcome, Outcomes};
use crate::engine::{Engine, Relation, RowCount, Warnings};
use crate::model::any_matches;
use crate::sql::operation::{Insert, OnConflict, Query};
use crate::sql::{Operation, Statement};

pub async fn find(
    context: &Context,
    migrated: &Migrated<'_>,
    pairs: &[TablePair<'_>],
    outcomes: &mut Outcomes<DataChange>,
) -> Result<()> {
    let mut filled = Vec::new();
    for (place, statement) in migrated.places(context.plan()) {
        let counts = migrated.seen.files.get(place.file).and_then(|run| run.counts.get(&place.statement));
        let (Some(name), Some(counts), RowCount::Affected(written)) = (
            statement.operation().table().filter(|_| statement.operation().writes_rows()),
            counts,
            migrated.seen.row_count(place),
        ) else {
            continue;
        };
        let is_first = !filled.contains(&&name.name);
        filled.extend(is_first.then_some(&name.name));
        if counts.warnings.count == 0 {
            continue;
        }
        // A copy that took a table's place is compared with that table, row by row.
        let is_copy = |pair: &TablePair| pair.is_replaced && pair.history.names.iter().any(|own| name.is(own));
        let table = migrated.schema.relations.values().find(|table| name.matches(&table.name));
        let is_checked = |table: &&Relation| !any_matches(&context.settings.retired, &table.name.to_string());
        let Some(table) = table.filter(is_checked).filter(|_| !pairs.iter().any(is_copy)) else { continue };

        let given = written + counts.warnings.skipped_rows;
        let change = |kind| DataChange {
            table: table.name.clone(),
            rows_before: given,
            place: Some(place),
            kind,
            may_be_uncounted: false,
        };
        outcomes.add(&table.name, cut_values(migrated, statement, &counts.warnings).map(change));
        if let Operation::Insert(Insert { query: Some(query), on_conflict: OnConflict::Skip, .. }) =
            statement.operation()
        {
            let is_new = is_first && pairs.iter().all(|pair| pair.after.name != table.name);
            let copy = IgnoringCopy { table, query, written, warnings: &counts.warnings };
            outcomes.add(&table.name, copy.skipped_rows(context, is_new).await?.map(change));
        }
    }
    Ok(())
}

fn cut_values(migrated: &Migrated, statement: &Statement, warnings: &Warnings) -> Outcome<DataChangeKind> {
    // In strict mode, any other statement fails where a value does not fit.
    let sets_mode = |operation: &Operation| matches!(operation, Operation::Set(it) if it.name == "sql_mode");
    let may_cut = statement.opening().contains(&["ignore"]) || migrated.requests.last(sets_mode).is_some();
    match warnings.cut_values {
        0 if may_cut && warnings.listed < warnings.count && warnings.skipped_rows < warnings.count => {
            Outcome::NotChecked("the server gave warnings that could not be read, and may have cut values".into())
        }
        0 => Outcome::Clean,
        values => Outcome::Found(DataChangeKind::CutValues { values, are_all: warnings.listed == warnings.count }),
    }
}

/// An `INSERT IGNORE ... SELECT`.
struct IgnoringCopy<'a> {
    table: &'a Relation,
    query: &'a Query,
    written: u64,
    warnings: &'a Warnings,
}

impl IgnoringCopy<'_> {
    /// `IGNORE` asks for rows that were there already to win, and loses nothing by a row that comes twice.
    async fn skipped_rows(&self, context: &Context, is_new: bool) -> Result<Outcome<DataChangeKind>> {
        let skipped = |rows, is_source_kept| match rows {
            0 => Outcome::Clean,
            rows => Outcome::Found(DataChangeKind::SkippedRows { rows, is_source_kept }),
        };
        if self.warnings.skipped_rows == 0 || !(is_new || self.has_no_other_rows(context).await?) {
            return Ok(skipped(self.warnings.refused_rows, true));
        }
        if let Some(rows) = self.distinct_rows_left_out(context.engine()).await? {
            return Ok(skipped(rows, true));
        }
        let Ok(clone) = SecondClone::open(context).await? else { return Ok(skipped(self.warnings.skipped_rows, true)) };
        let left_out = self.distinct_rows_left_out(clone.engine.as_ref()).await;
        clone.remove().await?;
        Ok(left_out?.map_or(skipped(self.warnings.skipped_rows, true), |rows| skipped(rows, false)))
    }

    async fn has_no_other_rows(&self, context: &Context) -> Result<bool> {
        let mut session = context.session_without_time_limit().await?;
        let table = session.dialect().table(&self.table.name);
        let query = format!("/* migration-gate */ SELECT 1 FROM {table} LIMIT 1 OFFSET {}", self.written);
        Ok(session.texts(&query).await?.is_empty())
    }

    /// None where the query does not give on this clone as many rows as it gave the migration.
    async fn distinct_rows_left_out(&self, engine: &dyn Engine) -> Result<Option<u64>> {
        let mut session = engine.check_session().await?;
        session.lift_time_limit().await?;
        session.run("START TRANSACTION READ ONLY").await??;
        let rows = count_distinct_rows(session.as_mut(), &self.query.text).await?.ok();
        let rows = rows.filter(|rows| rows.values == self.written + self.warnings.skipped_rows);
        Ok(rows.map(|rows| rows.distinct.saturating_sub(self.written)))
    }
}
