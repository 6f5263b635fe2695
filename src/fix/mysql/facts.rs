//! A table as the catalog has it just before and just after a statement, and how the server would make the change.

use anyhow::Result;

use super::change::Change;
use super::fingerprint::Fingerprint;
use super::table::{Table, read, stored_code, texts};
use crate::engine::Client;
use crate::fix::parsed::Parsed;
use crate::model::TableName;
use crate::rehearsal::Work;
use crate::sql::mysql::quote;

pub struct Facts {
    pub before: Table,
    pub after: Table,
    pub work: Work,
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
    pub async fn before(session: &mut dyn Client, statement: &Parsed<'_>) -> Result<Option<Self>> {
        let names: Vec<_> = statement.table_tokens().iter().filter_map(|token| token.name()).collect();
        let current = texts(session, "SELECT DATABASE()").await?.concat().concat();
        let has_current_database = !current.is_empty();
        let (name, prefix) = match names[..] {
            [schema, table] => (TableName { schema: schema.into(), table: table.into() }, quote(schema) + "."),
            [table] => (TableName { schema: current, table: table.into() }, String::new()),
            _ => return Ok(None),
        };
        let Some(before) = read(session, name, prefix).await? else { return Ok(None) };
        let change = Change::try_out(session, statement, &before).await?;
        let fingerprint = Fingerprint::take(session, statement, &before).await?;
        let stored_code = match statement.rename() {
            Some(_) => stored_code(session, &before.name).await?,
            None => Vec::new(),
        };
        let isolation = texts(session, "SHOW SESSION VARIABLES LIKE 'innodb_snapshot_isolation'").await?.concat();
        Ok(Some(Self {
            after: before.clone(),
            before,
            work: Work::default(),
            change,
            fingerprint,
            stored_code,
            has_current_database,
            has_snapshot_isolation: isolation.last().is_some_and(|value| value == "ON"),
        }))
    }

    pub async fn after(&mut self, session: &mut dyn Client, work: Work) -> Result<()> {
        self.work = work;
        if let Some(after) = read(session, self.before.name.clone(), self.before.prefix.clone()).await? {
            self.after = after;
        }
        Ok(())
    }

    /// The original's speed, for work that touches every row.
    pub fn work_on_all_rows(&self) -> Work {
        Work { rows: self.before.rows.max(1000), ..self.work }
    }
}
