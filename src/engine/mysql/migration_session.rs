//! Sends a migration's statements as the `mysql` client does.

use anyhow::Result;
use async_trait::async_trait;

use super::catalog::Shapes;
use super::connection::Connection;
use crate::engine::{MigrationSession, Rejection, SessionId, TransactionStep};
use crate::sql::mysql::script::tokens;
use crate::sql::{Effect, Statement};

pub struct MysqlMigrationSession {
    connection: Connection,
    shapes: Shapes,
    has_locked_tables: bool,
}

impl MysqlMigrationSession {
    pub fn new(connection: Connection, shapes: Shapes) -> Self {
        Self { connection, shapes, has_locked_tables: false }
    }
}

#[async_trait]
impl MigrationSession for MysqlMigrationSession {
    fn session(&self) -> SessionId {
        self.connection.session()
    }

    async fn execute(&mut self, statement: &Statement) -> Result<Result<u64, Rejection>> {
        self.connection.redactor.allow_text(self.connection.dialect(), &statement.sql);
        // A new trigger may make it unsafe for a probe to write a row.
        let change = statement.effect.may_change_schema().then(|| self.shapes.changing());
        let outcome = self.connection.run(statement.sql.as_str()).await?;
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
        Ok(self.connection.run(step.sql()).await?.map(drop))
    }

    /// After an error the server does not say.
    fn in_transaction(&self) -> bool {
        self.connection.in_transaction().unwrap_or(true)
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
