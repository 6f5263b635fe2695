//! Sends a migration's statements as the `mysql` client does.

use anyhow::Result;
use async_trait::async_trait;

use super::catalog::Shapes;
use super::connection::Connection;
use crate::engine::{Client, MigrationSession, Rejection, RowTaker, SessionId, TransactionStep};
use crate::sql::mysql::script::tokens;
use crate::sql::{Dialect, Effect, Statement};

pub struct MysqlMigrationSession {
    connection: Connection,
    shapes: Shapes,
    /// After the migration's own last statement, whatever was sent as a `Client` since.
    in_transaction: bool,
    has_locked_tables: bool,
}

impl MysqlMigrationSession {
    pub fn new(connection: Connection, shapes: Shapes) -> Self {
        Self { connection, shapes, in_transaction: false, has_locked_tables: false }
    }

    async fn send(&mut self, sql: &str) -> Result<Result<u64, Rejection>> {
        let outcome = self.connection.run(sql).await?;
        // After an error the server does not say.
        self.in_transaction = self.connection.in_transaction().unwrap_or(true);
        Ok(outcome)
    }
}

#[async_trait]
impl Client for MysqlMigrationSession {
    fn session(&self) -> SessionId {
        self.connection.session()
    }

    fn dialect(&self) -> Dialect {
        self.connection.dialect()
    }

    async fn each_row(&mut self, sql: &str, take: RowTaker<'_>) -> Result<Result<u64, Rejection>> {
        super::client::each_row(&mut self.connection, sql, take).await
    }
}

#[async_trait]
impl MigrationSession for MysqlMigrationSession {
    async fn execute(&mut self, statement: &Statement) -> Result<Result<u64, Rejection>> {
        self.connection.redactor.allow_text(self.connection.dialect(), &statement.sql);
        // A new trigger may make it unsafe for a probe to write a row.
        let change = statement.effect.may_change_schema().then(|| self.shapes.changing());
        let outcome = self.send(&statement.sql).await?;
        if change.is_some() || statement.effect == Effect::Begins {
            let tokens = tokens(&statement.sql);
            if tokens.starts_with(&["lock"])
                || (tokens.starts_with(&["flush"]) && tokens.iter().any(|token| token.is_any(&["lock", "export"])))
            {
                self.has_locked_tables = true;
            } else if tokens.starts_with(&["unlock"]) || statement.effect == Effect::Begins {
                self.has_locked_tables = false;
            }
        }
        Ok(outcome)
    }

    async fn transaction(&mut self, step: TransactionStep) -> Result<Result<(), Rejection>> {
        Ok(self.send(step.sql()).await?.map(drop))
    }

    fn in_transaction(&self) -> bool {
        self.in_transaction
    }

    fn holds_locks(&self) -> bool {
        self.has_locked_tables || self.in_transaction()
    }

    fn commits_before(&self, statement: &Statement) -> bool {
        matches!(statement.effect, Effect::StandsAlone | Effect::Begins)
    }

    async fn close(self: Box<Self>) {
        self.connection.close().await;
    }
}
