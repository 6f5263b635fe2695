//! The session that sends the migration.

use anyhow::Result;
use async_trait::async_trait;

use super::{Client, Rejection, RowCount, Warnings};
use crate::sql::Statement;

/// Sends the migration's statements. As a `Client` it sees what those have not committed yet.
#[async_trait]
pub trait MigrationSession: Client {
    /// Gives the number of rows that the statement changed or returned.
    async fn execute(&mut self, statement: &Statement) -> Result<Result<u64, Rejection>>;
    async fn transaction(&mut self, step: TransactionStep) -> Result<Result<(), Rejection>>;
    /// Reads the server's counters of written rows, before a statement that runs code. Tells of how many tables.
    async fn start_counting(&mut self) -> Result<usize>;
    /// What those counters have gained since.
    async fn counted(&mut self) -> Result<RowCount>;
    /// Of the statement that has just run. Listing them takes a query, after which `ROW_COUNT()` is another.
    async fn warnings(&mut self, may_list: bool) -> Result<Warnings>;
    /// Whether work that was sent is still uncommitted.
    fn in_transaction(&self) -> bool;
    /// Whether locks outlive the last statement.
    fn holds_locks(&self) -> bool {
        self.in_transaction()
    }
    /// Whether the server commits the open transaction before it runs this, even if this then fails.
    fn commits_before(&self, _: &Statement) -> bool {
        false
    }
    /// Closes the socket as the death of a client does. Nothing is cancelled, so a statement goes on in the server.
    fn hang_up(self: Box<Self>) {}
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransactionStep {
    Begin,
    Commit,
    Rollback,
}

impl TransactionStep {
    pub fn sql(self) -> &'static str {
        match self {
            Self::Begin => "BEGIN",
            Self::Commit => "COMMIT",
            Self::Rollback => "ROLLBACK",
        }
    }
}
