//! Sends a migration's statements over the simple protocol, as `psql` does.

use std::pin::pin;

use anyhow::Result;
use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{SinkExt, TryStreamExt};
use tokio_postgres::SimpleQueryMessage;

use super::connection::{Connection, DIALECT};
use super::row_counters::RowCounters;
use crate::engine::{Client, MigrationSession, Rejection, RowCount, RowTaker, SessionId, TransactionStep, Warnings};
use crate::sql::postgres::script::tokens;
use crate::sql::{Dialect, Effect, Statement};

pub struct PostgresMigrationSession {
    connection: Connection,
    in_transaction: bool,
    counters: Option<RowCounters>,
}

impl PostgresMigrationSession {
    pub fn new(connection: Connection) -> Self {
        Self { connection, in_transaction: false, counters: None }
    }

    /// Rows are dropped as they come, so a `SELECT` of a whole table takes no memory.
    async fn send(&self, statement: &Statement) -> Result<u64, tokio_postgres::Error> {
        let sql = statement.sql.as_str();
        if let Some(rows) = &statement.input {
            let mut sink = pin!(self.connection.copy_in(sql).await?);
            for chunk in rows.chunks(1 << 18) {
                sink.send(Bytes::copy_from_slice(chunk)).await?;
            }
            return sink.finish().await;
        }
        if copies_to_stdout(sql) {
            return self.connection.copy_out(sql).await?.try_fold(0, async |rows, _| Ok(rows + 1)).await;
        }
        let count = async |rows, message| match message {
            SimpleQueryMessage::CommandComplete(counted) => Ok(counted),
            _ => Ok(rows),
        };
        self.connection.simple_query_raw(sql).await?.try_fold(0, count).await
    }
}

fn copies_to_stdout(sql: &str) -> bool {
    sql.get(..4).is_some_and(|verb| verb.eq_ignore_ascii_case("copy")) && tokens(sql).contains(&["to", "stdout"])
}

#[async_trait]
impl Client for PostgresMigrationSession {
    fn session(&self) -> SessionId {
        self.connection.session
    }

    fn dialect(&self) -> Dialect {
        DIALECT
    }

    async fn each_row(&mut self, sql: &str, take: RowTaker<'_>) -> Result<Result<u64, Rejection>> {
        self.connection.each_row(sql, take).await
    }

    async fn close(self: Box<Self>) {
        self.connection.close().await;
    }
}

#[async_trait]
impl MigrationSession for PostgresMigrationSession {
    async fn execute(&mut self, statement: &Statement) -> Result<Result<u64, Rejection>> {
        self.connection.redactor.allow_text(DIALECT, &statement.sql);
        let outcome = self.connection.judged(self.send(statement).await, &statement.sql)?;
        match statement.effect {
            Effect::Begins => self.in_transaction = true,
            Effect::Ends => self.in_transaction = false,
            _ => {}
        }
        Ok(outcome)
    }

    async fn transaction(&mut self, step: TransactionStep) -> Result<Result<(), Rejection>> {
        self.in_transaction = step == TransactionStep::Begin;
        self.connection.run(step.sql()).await
    }

    async fn start_counting(&mut self) -> Result<usize> {
        let in_transaction = self.in_transaction;
        self.counters = RowCounters::read(self, in_transaction).await?;
        Ok(self.counters.as_ref().map_or(0, RowCounters::tables))
    }

    async fn counted(&mut self) -> Result<RowCount> {
        let (Some(earlier), in_transaction) = (self.counters.take(), self.in_transaction) else {
            return Ok(RowCount::Unknown);
        };
        let now = RowCounters::read(self, in_transaction).await?;
        Ok(now.map_or(RowCount::Unknown, |now| now.since(&earlier)))
    }

    /// PostgreSQL rejects a row that it cannot write as it was given.
    async fn warnings(&mut self, _: bool) -> Result<Warnings> {
        Ok(Warnings::default())
    }

    fn in_transaction(&self) -> bool {
        self.in_transaction
    }

    fn hang_up(self: Box<Self>) {
        self.connection.hang_up();
    }
}
