//! Sessions that send an application's queries, and read their answers.

use std::collections::HashSet;

use anyhow::{Context, Result};
use async_trait::async_trait;

use super::{Counter, RefusingSetting, Rejection, Role, Routine, Schema, SessionId};
use crate::model::TableName;
use crate::sql::{Dialect, Row};

/// Takes a row, with its columns' names.
pub type RowTaker<'a> = &'a mut (dyn FnMut(&[String], Row) + Send);

#[async_trait]
pub trait Client: Send {
    fn session(&self) -> SessionId;
    fn dialect(&self) -> Dialect;
    /// Sends one or more statements, and gives the number of rows that the last one changed.
    async fn each_row(&mut self, sql: &str, take: RowTaker<'_>) -> Result<Result<u64, Rejection>>;

    async fn run(&mut self, sql: &str) -> Result<Result<u64, Rejection>> {
        self.each_row(sql, &mut |_, _| {}).await
    }

    async fn rows(&mut self, sql: &str) -> Result<Result<Vec<Row>, Rejection>> {
        let mut rows = Vec::new();
        let outcome = self.each_row(sql, &mut |_, row| rows.push(row)).await?;
        Ok(outcome.map(|_| rows))
    }

    /// The one number that a query gives, which must succeed.
    async fn number(&mut self, query: &str) -> Result<u64> {
        self.texts(query).await?.concat().concat().parse().context("the server gave no number")
    }

    /// The rows of a query that must succeed, with NULL as the empty string.
    async fn texts(&mut self, query: &str) -> Result<Vec<Vec<String>>> {
        let rows = self.rows(query).await?.context("the server rejected a query of the gate's own")?;
        Ok(rows.iter().map(|row| row.iter().map(|cell| cell.text().unwrap_or_default().to_owned()).collect()).collect())
    }
}

/// Tries queries on a schema while no migration runs. A query that takes some seconds is given up.
#[async_trait]
pub trait CheckSession: Client {
    /// From then on, the server's messages may show its names.
    async fn schema(&mut self) -> Result<Schema>;
    /// The tables on which a rollback would not undo all that a write does.
    async fn non_transactional_tables(&mut self) -> Result<HashSet<TableName>>;
    /// Runs statements in a transaction, lets its deferred constraints have their say, and rolls it back.
    async fn try_rolled_back(&mut self, statements: &str) -> Result<Result<Vec<Row>, Rejection>>;
    /// The same, with one of the snapshot's roles' rights.
    async fn try_as(&mut self, role: &str, statements: &str) -> Result<Result<Vec<Row>, Rejection>>;

    /// Runs a call of a routine for at most a few seconds, so that nothing of it can commit. It may leave settings and
    /// advisory locks in the session.
    async fn try_call(&mut self, role: Option<&str>, call: &str) -> Result<Result<(), Rejection>>;

    /// None on an external clone whose user may not read them.
    async fn logins(&mut self) -> Result<Option<Vec<Role>>>;
    async fn refusing_settings(&mut self) -> Result<Vec<RefusingSetting>>;

    /// None where no counter fills the column.
    async fn counter(&mut self, table: &TableName, column: &str) -> Result<Result<Option<Counter>, Rejection>>;

    /// A query for how many rows the open transaction has written, where a trigger or a rule can skip a row with no
    /// error. It gives no row if the server does not count.
    fn rows_written(&self) -> Option<&'static str>;

    /// For each sequence and `AUTO_INCREMENT`, a statement that sets it to where it stands now.
    async fn counter_resets(&mut self) -> Result<Vec<String>>;

    /// Deletes rows within `try_out`, as far as it can without foreign keys and triggers having a say.
    fn without_triggers(&self, delete: &str) -> String;
    /// Has the server look up a query's names, and not run it.
    async fn resolve(&mut self, query: &str) -> Result<Result<(), Rejection>>;
    /// Has the server find the routine for a call with its first `arguments`, and not run it.
    async fn resolve_call(&mut self, routine: &Routine, arguments: usize) -> Result<Result<(), Rejection>>;
    /// Lifts the limit on a query's time.
    async fn lift_time_limit(&mut self) -> Result<()>;
}
