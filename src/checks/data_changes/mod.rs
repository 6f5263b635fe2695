//! Compares the rows of each table that the migration changed with those that it had before. Each side is one scan,
//! outside the measured time. The side before is read beforehand where that is cheap, and else on a second clone.

mod causes;
mod double_encoding;
mod ignored_rows;
mod intent;
mod ledger;
mod orphans;
mod scope;
mod table;
#[cfg(test)]
mod tests;
mod traffic;
mod without_load;

use std::collections::HashMap;

use anyhow::{Context as _, Result};
use async_trait::async_trait;

pub use self::causes::{DataChange, DataChangeKind, RowCause, ValueCause};
pub use self::intent::Rebuild;
use self::ledger::Ledger;
pub use self::orphans::Orphans;
use self::orphans::Suspect;
use self::scope::ChangedTable;
use self::table::TableComparer;
use self::traffic::Traffic;
use super::requests::Requests;
pub use super::rows::ValueCounts;
use super::rows::{HashedRows, RecordFile};
use super::second_clone::SecondClone;
use super::transition::{TablePair, Transition};
use super::{Check, CheckResults, Context, Migrated, Outcome, Outcomes};
use crate::engine::{CheckSession, Client, Engine, ErrorKind, Rejection, Relation, Schema};
use crate::model::{TableChange, TableName, Unchecked};
use crate::support::text::{counted, has_word};

#[derive(Default)]
pub struct DataChanges {
    /// Each table's rows before the migration, or why they could not be read.
    rows_before: HashMap<TableName, Result<HashedRows, String>>,
    results: DataResults,
    ignored: Outcomes<DataChange>,
}

#[derive(Default)]
pub struct DataResults {
    /// Only the tables in which some row differs.
    pub changes: Vec<TableChange>,
    pub compared_tables: usize,
    pub notable: Vec<DataChange>,
    pub orphans: Vec<Orphans>,
    /// The changed tables that could not be compared, and why.
    pub not_compared: Vec<(TableName, String)>,
    /// What a comparison left open.
    pub unchecked: Vec<Unchecked>,
}

impl DataResults {
    fn note_change(&mut self, change: TableChange) {
        if change.inserted + change.updated + change.deleted > 0 {
            self.changes.push(change);
        }
    }

    /// Takes back what an earlier comparison of the table has noted.
    fn forget(&mut self, pair: &TablePair) {
        self.changes.retain(|it| (&it.schema, &it.table) != (&pair.after.name.schema, &pair.after.name.table));
        self.unchecked.retain(|it| it.object != pair.before.name.to_string());
    }

    fn note_unchecked(&mut self, table: &TableName, reason: String) {
        self.unchecked.push(Unchecked { object: table.to_string(), reason });
    }
}

/// A session that spells values as one did before the migration, whatever that has set on the database since.
async fn reading_session(engine: &dyn Engine, before: &Schema) -> Result<Box<dyn CheckSession>> {
    let mut session = engine.check_session().await?;
    session.lift_time_limit().await?;
    session.run(&before.output_settings).await??;
    Ok(session)
}

fn is_denied(error: &anyhow::Error) -> bool {
    error.downcast_ref::<Rejection>().is_some_and(|rejection| rejection.cause == ErrorKind::Denied)
}

#[async_trait]
impl Check for DataChanges {
    async fn before(&mut self, context: &Context) -> Result<()> {
        let catalog = &*context.before;
        let statements: Vec<_> = context.plan().migrations.iter().flat_map(|it| &it.statements).collect();
        let requests = Requests::of_migrations(context, &statements, catalog);
        let tables = scope::beforehand(context, catalog, &requests);
        if tables.is_empty() {
            return Ok(());
        }
        let file = RecordFile::new()?;
        let mut session = reading_session(context.engine(), catalog).await?;
        for table in tables {
            let scan = scope::scan_before(
                session.dialect(),
                table,
                &Vec::from_iter(&table.heaps),
                &requests.history(&table.name),
            );
            let rows = match scan.run(session.as_mut(), &file).await {
                // The gate's user need not own every table of an external clone. That matters only if this one changes.
                Err(error) if context.source.is_none() && is_denied(&error) => {
                    Err("the gate's user may not read it".into())
                }
                rows => Ok(rows?),
            };
            self.rows_before.insert(table.name.clone(), rows);
        }
        Ok(())
    }

    async fn after(&mut self, context: &Context, migrated: &Migrated<'_>) -> Result<()> {
        let transition = migrated.transition(context);
        let (pairs, requests) = (transition.pairs(), transition.requests);
        let (ledger, traffic_requests) =
            (Ledger::of_migration(context, migrated, migrated.seen), Traffic::requests(context, transition));
        let traffic = Traffic::new(context, transition, &traffic_requests);
        let mut changed: Vec<_> =
            pairs.iter().filter_map(|it| ChangedTable::of(it, requests, &ledger.writes, &traffic)).collect();
        let mut new_tables = transition.new_tables(&pairs);
        new_tables.retain(|table| !traffic.writes_to_table(&table.name));
        ignored_rows::find(context, migrated, &pairs, &mut self.ignored).await?;
        let suspects = suspect_keys(context, transition, &pairs, &changed, &new_tables);
        if changed.is_empty() && new_tables.is_empty() && suspects.is_empty() {
            return Ok(());
        }
        if !changed.is_empty() {
            context
                .rehearsal
                .events
                .phase(format!("comparing the rows of {}", counted(changed.len(), "changed table")));
        }
        let mut session = reading_session(context.engine(), transition.before).await?;
        let mut broken = Vec::new();
        for suspect in suspects {
            if let rows @ 1.. = orphans::count(session.as_mut(), suspect.after).await? {
                broken.push((suspect, rows));
            }
        }
        for table in changed.iter_mut().filter(|table| self.rows_before.contains_key(&table.pair.before.name)) {
            table.with_all_partitions();
        }
        self.read_second_clone(context, transition, &changed, &broken).await?;

        let comparer = TableComparer { ledger: &ledger, traffic: &traffic, retired: &context.settings.retired };
        let mut outcomes = Vec::new();
        for table in &changed {
            let name = &table.pair.before.name;
            let outcome = match self.rows_before.remove(name).context("a changed table was not read")? {
                Ok(before) => comparer.compare(session.as_mut(), table, before, &mut self.results).await?,
                Err(why) => Outcome::NotChecked(why),
            };
            outcomes.push((table, outcome));
        }
        self.rows_before.clear();
        let is_doubtful = |(table, outcome): &&mut (&ChangedTable, Outcome<_>)| {
            matches!(outcome, Outcome::NotChecked(_)) && traffic.writes_to(table.pair)
        };
        let doubtful = outcomes.iter_mut().filter(is_doubtful).collect();
        without_load::compare_again(context, migrated, doubtful, &mut self.results).await?;
        for (table, outcome) in outcomes {
            let name = &table.pair.before.name;
            self.results.compared_tables += usize::from(!matches!(outcome, Outcome::NotChecked(_)));
            match outcome {
                Outcome::Clean => {}
                Outcome::Found(changes) => self.results.notable.extend(changes),
                Outcome::NotChecked(why) => self.results.not_compared.push((name.clone(), why)),
            }
        }
        self.count_rows(session.as_mut(), &new_tables).await?;
        self.results.changes.sort_by(|a, b| (&a.schema, &a.table).cmp(&(&b.schema, &b.table)));
        Ok(())
    }

    fn conclude(self: Box<Self>, _: &Context, results: &mut CheckResults) {
        let ignored = results.take(self.ignored);
        results.data = self.results;
        results.data.notable.extend(ignored);
    }
}

fn suspect_keys<'a>(
    context: &Context,
    transition: Transition<'a>,
    pairs: &[TablePair<'a>],
    changed: &[ChangedTable],
    new_tables: &[&Relation],
) -> Vec<Suspect<'a>> {
    // A command may switch the checks off in its connection's options.
    let command = context.plan().command.iter();
    let texts = command.flat_map(|command| command.environment.values().chain([&command.shell])).map(String::as_str);
    let mut texts = texts.chain(context.plan().session.iter().map(|statement| statement.sql.as_str()));
    let is_in_options =
        texts.any(|text| has_word(text, "foreign_key_checks") || has_word(text, "session_replication_role"));
    if transition.requests.checks_off.is_none() && !is_in_options {
        return Vec::new();
    }
    let tables = changed.iter().map(|table| table.pair.after).chain(new_tables.iter().copied());
    orphans::suspects(transition, pairs, &tables.map(|table| &table.name).collect::<Vec<_>>())
}

impl DataChanges {
    /// Reads what is still needed of the state before: changed tables, and how many rows broke a key already.
    async fn read_second_clone(
        &mut self,
        context: &Context,
        transition: Transition<'_>,
        changed: &[ChangedTable<'_>],
        broken: &[(Suspect<'_>, u64)],
    ) -> Result<()> {
        let unread: Vec<_> = changed.iter().filter(|it| !self.rows_before.contains_key(&it.pair.before.name)).collect();
        let old_keys: Vec<_> = broken.iter().map(|(suspect, _)| suspect.before).collect();
        let mut orphans_before: Vec<_> = old_keys.iter().map(|key| key.is_none().then_some(0)).collect();
        if !unread.is_empty() || old_keys.iter().any(Option::is_some) {
            match SecondClone::open(context).await? {
                Ok(clone) => {
                    let read = async {
                        let file = RecordFile::new()?;
                        let mut session = reading_session(clone.engine.as_ref(), transition.before).await?;
                        for ChangedTable { pair, heaps_before, .. } in unread {
                            let scan = scope::scan_before(session.dialect(), pair.before, heaps_before, &pair.history);
                            self.rows_before
                                .insert(pair.before.name.clone(), Ok(scan.run(session.as_mut(), &file).await?));
                        }
                        for (key, count) in old_keys.iter().zip(&mut orphans_before) {
                            if let Some(key) = key {
                                *count = Some(orphans::count(session.as_mut(), *key).await?);
                            }
                        }
                        anyhow::Ok(())
                    }
                    .await;
                    clone.remove().await?;
                    read.context("cannot read the rows from before the migration")?;
                }
                Err(why) => {
                    self.rows_before
                        .extend(unread.iter().map(|table| (table.pair.before.name.clone(), Err(why.clone()))));
                }
            }
        }
        for ((Suspect { after: (table, key), .. }, rows), rows_before) in broken.iter().zip(orphans_before) {
            if rows_before.is_none_or(|before| *rows > before) {
                self.results.orphans.push(Orphans {
                    table: table.name.clone(),
                    key: key.name.clone(),
                    columns: key.columns.clone(),
                    parent: key.parent.clone(),
                    rows: *rows,
                    rows_before,
                    place: transition.requests.checks_off,
                });
            }
        }
        Ok(())
    }

    async fn count_rows(&mut self, session: &mut dyn Client, new_tables: &[&Relation]) -> Result<()> {
        for Relation { name, .. } in new_tables {
            let query = format!("/* migration-gate */ SELECT count(*) FROM {}", session.dialect().table(name));
            let inserted = session.number(&query).await.with_context(|| format!("cannot count the rows of {name}"))?;
            let TableName { schema, table } = name.clone();
            self.results.note_change(TableChange { schema, table, inserted, updated: 0, deleted: 0 });
        }
        Ok(())
    }
}
