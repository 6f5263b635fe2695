//! A table as the catalog has it just before and just after a statement, and how the server would make the change.

use anyhow::Result;

use super::change::{Change, needs_no_lock};
use super::fingerprint::Fingerprint;
use super::table::Table;
use crate::engine::Client;
use crate::fix::operations::{Rename, target};
use crate::model::{LARGE_TABLE, TableName};
use crate::sql::Statement;
use crate::sql::mysql::quote;
use crate::sql::operation::Name;

#[derive(Default)]
pub struct Facts {
    pub before: Table,
    pub after: Table,
    /// None unless the statement is a change that can be tried on another table.
    pub change: Option<Change>,
    pub fingerprint: Option<Fingerprint>,
    /// Only for a rename: each routine, trigger and event that names the table, in words, with its body.
    pub stored_code: Vec<(String, String)>,
    pub has_current_database: bool,
    /// MariaDB's `innodb_snapshot_isolation` is on.
    pub has_snapshot_isolation: bool,
}

impl Facts {
    /// None where the statement's table is not there.
    pub async fn before(session: &mut dyn Client, table: &Name, statement: &Statement) -> Result<Option<Self>> {
        let current = session.texts("SELECT DATABASE()").await?.concat().concat();
        let has_current_database = !current.is_empty();
        let prefix = table.schema.as_ref().map(|schema| quote(schema) + ".").unwrap_or_default();
        let name = TableName { schema: table.schema.clone().unwrap_or(current), table: table.name.clone() };
        let Some(mut before) = Table::read(session, name, prefix).await? else { return Ok(None) };
        // InnoDB's estimate may be a fifth of the rows.
        let count = format!("SELECT COUNT(*) FROM (SELECT 1 FROM {} LIMIT {LARGE_TABLE}) AS some_rows", before.sql());
        for heap in before.relation.heaps.iter_mut().filter(|heap| heap.rows < LARGE_TABLE) {
            let rows = session.rows(&count).await?.unwrap_or_default().concat();
            heap.rows = rows.first().and_then(|it| it.text()?.parse().ok()).unwrap_or(heap.rows);
        }
        let change = Change::try_out(session, statement.operation(), &before).await?;
        let fingerprint = Fingerprint::take(session, statement.operation(), &before).await?;
        let stored_code = match Rename::of(statement.operation()) {
            Some(_) => stored_code(session, &before.name).await?,
            None => Vec::new(),
        };
        let isolation = session.texts("SHOW SESSION VARIABLES LIKE 'innodb_snapshot_isolation'").await?.concat();
        Ok(Some(Self {
            after: before.clone(),
            before,
            change,
            fingerprint,
            stored_code,
            has_current_database,
            has_snapshot_isolation: isolation.last().is_some_and(|value| value == "ON"),
        }))
    }

    /// For a statement that was not watched. None unless it asks for a lock or a copy that its change does not need.
    pub fn predict(statement: &Statement) -> Option<Self> {
        let operation = target(statement).map(|_| statement.operation())?;
        let change = Change::of(operation).filter(|it| it.asks_to_block && needs_no_lock(operation))?;
        Some(Self { change: Some(Change::without_a_lock(change)), ..Self::default() })
    }

    pub async fn after(&mut self, session: &mut dyn Client) -> Result<()> {
        if let Some(after) = Table::read(session, self.before.name.clone(), self.before.prefix.clone()).await? {
            self.after = after;
        }
        Ok(())
    }
}

/// The schema has neither the events nor, for one table, the triggers of the others.
async fn stored_code(session: &mut dyn Client, table: &TableName) -> Result<Vec<(String, String)>> {
    let query = "SELECT LOWER(routine_type), routine_name, routine_definition FROM information_schema.routines
                 WHERE routine_schema NOT IN ('sys', 'mysql');
                 SELECT 'trigger', trigger_name, action_statement FROM information_schema.triggers;
                 SELECT 'event', event_name, event_definition FROM information_schema.events";
    let rows = session.texts(query).await?.into_iter().filter_map(|row| <[String; 3]>::try_from(row).ok());
    let own = rows.filter(|[.., body]| body.to_lowercase().contains(&table.table.to_lowercase()));
    Ok(own.map(|[kind, name, body]| (format!("the {kind} {name}"), body)).collect())
}
