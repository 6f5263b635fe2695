//! Sessions that send an application's queries, and read their answers.

use anyhow::{Context, Result};
use async_trait::async_trait;

use super::{Counter, RefusingSetting, Rejection, Role, Routine, Schema, SessionId};
use crate::model::TableName;
use crate::sql::{Cell, Dialect, Row};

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
        let rows = self.rows(query).await?.context(REJECTED)?;
        Ok(rows.into_iter().map(|row| row.into_iter().map(text).collect()).collect())
    }

    /// Returns once the server has been told that the session ends.
    async fn close(self: Box<Self>) {}
}

const REJECTED: &str = "the server rejected a query of the gate's own";

fn text(cell: Cell) -> String {
    match cell {
        Cell::Text(text) | Cell::Number(text) => text,
        Cell::Bytes(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
        Cell::Null => String::new(),
    }
}

/// Reads the first `N` columns of each row as text. NULL, or a column that the row lacks, is the empty string.
#[async_trait]
pub trait TextRows: Client {
    async fn try_text_rows<const N: usize>(&mut self, query: &str) -> Result<Result<Vec<[String; N]>, Rejection>> {
        let mut rows = Vec::new();
        let mut take = |_: &[String], row: Row| {
            let mut cells = row.into_iter().map(text);
            rows.push(std::array::from_fn(|_| cells.next().unwrap_or_default()));
        };
        let outcome = self.each_row(query, &mut take).await?;
        Ok(outcome.map(|_| rows))
    }

    /// Of a query that must succeed.
    async fn text_rows<const N: usize>(&mut self, query: &str) -> Result<Vec<[String; N]>> {
        self.try_text_rows(query).await?.context(REJECTED)
    }

    /// Of a query that must give a row.
    async fn text_row<const N: usize>(&mut self, query: &str) -> Result<[String; N]> {
        self.text_rows(query).await?.pop().context("the server gave no row")
    }
}

impl<T: Client + ?Sized> TextRows for T {}

/// Tries queries on a schema while no migration runs. A query that takes some seconds is given up.
#[async_trait]
pub trait CheckSession: Client {
    /// From then on, the server's messages may show its names.
    async fn schema(&mut self) -> Result<Schema>;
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
