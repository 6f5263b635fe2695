//! What the runner tells those who follow it. It stands still until each call returns.

use std::time::Duration;

use anyhow::Result;

use crate::engine::{Client, SessionId};
use crate::rehearsal::StatementId;
use crate::sql::Statement;

/// What a statement did.
#[derive(Clone, Copy, Default)]
pub struct Work {
    pub rows: u64,
    pub took: Duration,
}

/// `before` and `after` borrow the migration's own session, and so can read a catalog that is not committed yet.
pub trait Observer {
    /// The file's first query comes next.
    fn file_begins(&mut self, _: SessionId) {}

    /// The server refused the file in a transaction, and it is sent again with none.
    fn file_begins_again(&mut self, _file: usize) {}

    /// Ahead of each statement, and of the `BEGIN` that the runner may send for it.
    async fn prepare(&mut self, _holds_locks: bool) -> Result<()> {
        Ok(())
    }

    async fn before(&mut self, _: &mut dyn Client, _: StatementId, _: &Statement) -> Result<()> {
        Ok(())
    }

    /// The server has taken the statement.
    async fn after(&mut self, _: &mut dyn Client, _: StatementId, _: Work) -> Result<()> {
        Ok(())
    }

    /// Locks outlive the statement that has just ended.
    async fn locks_remain(&mut self) {}

    fn locks_released(&mut self) {}

    /// The migration holds no lock, and other sessions see all that it sent. It is given the file's statements since
    /// the last such moment. A command's commits cannot be held, so for one it is called from time to time, with none.
    async fn committed(&mut self, _: &[Statement]) -> Result<()> {
        Ok(())
    }
}

impl Observer for () {}

impl<A: Observer, B: Observer> Observer for (&mut A, &mut B) {
    fn file_begins(&mut self, session: SessionId) {
        self.0.file_begins(session);
        self.1.file_begins(session);
    }

    fn file_begins_again(&mut self, file: usize) {
        self.0.file_begins_again(file);
        self.1.file_begins_again(file);
    }

    async fn prepare(&mut self, holds_locks: bool) -> Result<()> {
        self.0.prepare(holds_locks).await?;
        self.1.prepare(holds_locks).await
    }

    async fn before(&mut self, session: &mut dyn Client, place: StatementId, statement: &Statement) -> Result<()> {
        self.0.before(session, place, statement).await?;
        self.1.before(session, place, statement).await
    }

    async fn after(&mut self, session: &mut dyn Client, place: StatementId, work: Work) -> Result<()> {
        self.0.after(session, place, work).await?;
        self.1.after(session, place, work).await
    }

    async fn locks_remain(&mut self) {
        self.0.locks_remain().await;
        self.1.locks_remain().await;
    }

    fn locks_released(&mut self) {
        self.0.locks_released();
        self.1.locks_released();
    }

    async fn committed(&mut self, statements: &[Statement]) -> Result<()> {
        self.0.committed(statements).await?;
        self.1.committed(statements).await
    }
}
