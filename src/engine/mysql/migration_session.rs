//! Sends a migration's statements as the `mysql` client does.

use anyhow::Result;
use async_trait::async_trait;

use super::catalog::Shapes;
use super::connection::Connection;
use crate::engine::{
    Client, MigrationSession, Rejection, RowCount, RowTaker, SessionId, TextRows, TransactionStep, Warnings,
    WrittenRows,
};
use crate::sql::{Dialect, Effect, Operation, Statement};

/// Out of range, truncated, no valid time, not of the column's type or character set, and too long.
const VALUE_DID_NOT_FIT: &[&str] = &["1264", "1265", "1292", "1366", "1406"];

/// It has no parent, has no partition, or fails a check on MySQL or on MariaDB.
const ROW_WAS_REFUSED: &[&str] = &["1452", "1526", "3819", "4025"];

pub struct MysqlMigrationSession {
    connection: Connection,
    shapes: Shapes,
    /// After the migration's own last statement, whatever was sent as a `Client` since.
    in_transaction: bool,
    has_locked_tables: bool,
    written: Option<WrittenRows>,
}

impl MysqlMigrationSession {
    pub fn new(connection: Connection, shapes: Shapes) -> Self {
        Self { connection, shapes, in_transaction: false, has_locked_tables: false, written: None }
    }

    /// By this session, with its triggers and without InnoDB's cascades.
    async fn written_rows(&mut self) -> Result<Option<WrittenRows>> {
        let query =
            "/* migration-gate */ SHOW SESSION STATUS WHERE Variable_name IN ('Handler_update', 'Handler_delete')";
        let rows = self.text_rows(query).await?;
        let counter = |name: &str| rows.iter().find(|[own, _]| own == name).and_then(|[_, value]| value.parse().ok());
        Ok(counter("Handler_update")
            .zip(counter("Handler_delete"))
            .map(|(updated, deleted)| WrittenRows { updated, deleted }))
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

    async fn close(self: Box<Self>) {
        self.connection.close().await;
    }
}

#[async_trait]
impl MigrationSession for MysqlMigrationSession {
    async fn execute(&mut self, statement: &Statement) -> Result<Result<u64, Rejection>> {
        self.connection.redactor.allow_text(self.connection.dialect(), &statement.sql);
        // A new trigger may make it unsafe for a probe to write a row.
        let _change = statement.effect.may_change_schema().then(|| self.shapes.changing());
        let outcome = self.send(&statement.sql).await?;
        match statement.operation() {
            Operation::LockTables(_) => self.has_locked_tables = true,
            Operation::UnlockTables => self.has_locked_tables = false,
            _ if statement.effect == Effect::Begins => self.has_locked_tables = false,
            _ => {}
        }
        Ok(outcome)
    }

    async fn transaction(&mut self, step: TransactionStep) -> Result<Result<(), Rejection>> {
        Ok(self.send(step.sql()).await?.map(drop))
    }

    async fn start_counting(&mut self) -> Result<usize> {
        self.written = self.written_rows().await?;
        Ok(0)
    }

    async fn counted(&mut self) -> Result<RowCount> {
        let readings = self.written_rows().await?.zip(self.written.take());
        Ok(readings.map_or(RowCount::Unknown, |(now, then)| RowCount::InAllTables(now.since(then))))
    }

    async fn warnings(&mut self, may_list: bool) -> Result<Warnings> {
        let mut warnings = self.connection.warnings();
        if may_list && warnings.count > 0 {
            for [level, code, message] in self.text_rows("/* migration-gate */ SHOW WARNINGS").await? {
                // A note is of a decimal that was rounded, and 1292 may also be of a value that was only compared.
                let is_cut = VALUE_DID_NOT_FIT.contains(&code.as_str());
                warnings.cut_values += u64::from(is_cut && level != "Note" && message.contains(" column "));
                warnings.refused_rows += u64::from(ROW_WAS_REFUSED.contains(&code.as_str()));
                warnings.listed += 1;
            }
        }
        Ok(warnings)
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
}
