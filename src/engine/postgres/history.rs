//! Finds and reads a migration tool's history table.

use anyhow::{Context, Result};
use async_trait::async_trait;
use tokio_postgres::SimpleQueryMessage;
use tokio_postgres::types::Type;

use super::connection::Connection;
use crate::engine::{HistoryReader, Login, Record};
use crate::model::{Flavour, Server, TableName, Version};
use crate::sql::postgres::quote;

pub struct PostgresHistoryReader(pub Connection);

#[async_trait]
impl HistoryReader for PostgresHistoryReader {
    async fn server(&mut self) -> Result<Server> {
        let number = self.0.version.unsigned_abs();
        Ok(Server {
            flavour: Flavour::Postgres,
            version: Some(Version { major: number / 10_000, minor: Some(number % 10_000) }),
        })
    }

    async fn login(&mut self) -> Result<Login> {
        let row = self
            .0
            .query_typed_one(
                "SELECT coalesce(current_schema()::text, 'public'), current_database()::text, current_user::text",
                &[],
            )
            .await?;
        Ok(Login { schema: row.try_get(0)?, database: row.try_get(1)?, user: row.try_get(2)? })
    }

    async fn find(&mut self, names: &[&str]) -> Result<Vec<(TableName, Vec<String>)>> {
        let sql = "SELECT n.nspname::text, c.relname::text,
                array(SELECT attname::text FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped)
            FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.relkind IN ('r', 'p') \
            AND c.relname = ANY ($1) ORDER BY 1, 2";
        let rows = self.0.query_typed(sql, &[(&names, Type::TEXT_ARRAY)]).await?;
        rows.iter()
            .map(|row| Ok((TableName { schema: row.try_get(0)?, table: row.try_get(1)? }, row.try_get(2)?)))
            .collect()
    }

    async fn table_names(&mut self) -> Result<Vec<String>> {
        let sql = "SELECT DISTINCT relname::text FROM pg_class WHERE relkind IN ('r', 'p')";
        self.0.query_typed(sql, &[]).await?.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }

    async fn records(&mut self, table: &TableName) -> Result<Vec<Record>> {
        let sql = format!("SET bytea_output = hex; SELECT * FROM {}.{}", quote(&table.schema), quote(&table.table));
        let messages = self.0.simple_query(&sql).await.with_context(|| format!("cannot read {table}"))?;
        let record = |message: &SimpleQueryMessage| {
            let SimpleQueryMessage::Row(row) = message else { return None };
            let columns = row.columns().iter().enumerate();
            Some(
                columns
                    .filter_map(|(at, column)| Some((column.name().to_owned(), row.try_get(at).ok()??.to_owned())))
                    .collect(),
            )
        };
        Ok(messages.iter().filter_map(record).collect())
    }

    async fn close(self: Box<Self>) {
        self.0.close().await;
    }
}
