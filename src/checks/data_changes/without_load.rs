//! Runs the migration again on a second clone with no load, for the tables in which the workloads' writes could hide a
//! loss. How many those are differs from run to run, and the verdict must not.

use anyhow::{Context as _, Result};

use super::ledger::Ledger;
use super::scope::{ChangedTable, scan_before};
use super::table::TableComparer;
use super::traffic::Traffic;
use super::{DataChange, DataResults, reading_session};
use crate::checks::requests::Requests;
use crate::checks::rows::RecordFile;
use crate::checks::second_clone::SecondClone;
use crate::checks::{Context, Migrated, Outcome};
use crate::rehearsal::{self, Observations};
use crate::sql::Dialect;

type Doubtful<'a, 'b> = &'a mut (&'b ChangedTable<'b>, Outcome<Vec<DataChange>>);

/// Where there can be no second clone, or the migration takes another course there, the outcomes stay as they are.
pub async fn compare_again(
    context: &Context,
    migrated: &Migrated<'_>,
    tables: Vec<Doubtful<'_, '_>>,
    results: &mut DataResults,
) -> Result<()> {
    if tables.is_empty() {
        return Ok(());
    }
    let Ok(clone) = SecondClone::open(context).await? else { return Ok(()) };
    context.rehearsal.events.phase("migrating again with no load, to tell its changes from the workload's");
    let outcome = compare_on(&clone, context, migrated, tables, results).await;
    clone.remove().await?;
    outcome.context("cannot compare the rows on a clone with no load")
}

async fn compare_on(
    clone: &SecondClone,
    context: &Context,
    migrated: &Migrated<'_>,
    tables: Vec<Doubtful<'_, '_>>,
    results: &mut DataResults,
) -> Result<()> {
    let (dialect, file) = (Dialect(context.rehearsal.flavour), RecordFile::new()?);
    let mut session = reading_session(clone.engine.as_ref(), &context.before).await?;
    let mut rows_before = Vec::new();
    for (ChangedTable { pair, heaps_before, .. }, _) in &tables {
        let scan = scan_before(dialect, pair.before, heaps_before, &pair.history);
        rows_before.push(scan.run(session.as_mut(), &file).await?);
    }
    clone.prepare_for_migrations(context).await?;
    let mut seen = Observations::default();
    rehearsal::rehearse(clone.unjudged_rehearsal(context), &mut seen).await?;
    if !seen.has_applied(context.plan()) || seen.command_statements.len() != migrated.seen.command_statements.len() {
        return Ok(());
    }
    let (ledger, none) = (Ledger::of_migration(context, migrated, &seen), Requests::default());
    let traffic = Traffic::none(dialect, &none);
    let comparer = TableComparer { ledger: &ledger, traffic: &traffic, retired: &context.settings.retired };
    for ((table, outcome), before) in tables.into_iter().zip(rows_before) {
        results.forget(table.pair);
        *outcome = comparer.compare(session.as_mut(), table, before, results).await?;
    }
    Ok(())
}
