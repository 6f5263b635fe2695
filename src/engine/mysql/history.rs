//! Finds and reads a migration tool's history table.

use anyhow::{Context, Result};
use async_trait::async_trait;

use super::catalog::named;
use super::connection::Connection;
use crate::engine::{HistoryReader, Login, Record};
use crate::model::{Flavour, Server, TableName, Version};
use crate::sql::mysql::{literal, quote};

pub struct MysqlHistoryReader(pub Connection);

impl MysqlHistoryReader {
    async fn value(&mut self, expression: &str) -> Result<String> {
        Ok(self.0.rows(&format!("SELECT {expression}")).await??.into_iter().flatten().collect())
    }
}

#[async_trait]
impl HistoryReader for MysqlHistoryReader {
    async fn server(&mut self) -> Result<Server> {
        let flavour = if self.0.is_mariadb { Flavour::Mariadb } else { Flavour::Mysql };
        Ok(Server { flavour, version: Version::parse(&self.value("@@version").await?) })
    }

    async fn login(&mut self) -> Result<Login> {
        let database = self.value("DATABASE()").await?;
        Ok(Login { schema: database.clone(), database, user: self.value("SUBSTRING_INDEX(USER(), '@', 1)").await? })
    }

    /// Another database's history is another application's.
    async fn find(&mut self, names: &[&str]) -> Result<Vec<(TableName, Vec<String>)>> {
        let names: Vec<_> = names.iter().map(|name| literal(name)).collect();
        let sql = format!(
            "SELECT table_schema, table_name, column_name FROM information_schema.columns \
             WHERE table_schema = DATABASE() AND table_name IN ({}) ORDER BY 2",
            names.join(", ")
        );
        let rows: Vec<[String; 3]> =
            self.0.rows(&sql).await??.into_iter().filter_map(|row| row.try_into().ok()).collect();
        let table = |columns: &[[String; 3]]| {
            (
                TableName { schema: columns[0][0].clone(), table: columns[0][1].clone() },
                columns.iter().map(|column| column[2].clone()).collect(),
            )
        };
        Ok(rows.chunk_by(|a, b| a[1] == b[1]).map(table).collect())
    }

    async fn table_names(&mut self) -> Result<Vec<String>> {
        let sql = r"
            SELECT table_name FROM information_schema.tables
            WHERE table_schema = DATABASE() AND table_type = 'BASE TABLE'";
        Ok(self.0.rows(sql).await??.into_iter().flatten().collect())
    }

    async fn records(&mut self, table: &TableName) -> Result<Vec<Record>> {
        let sql = format!(
            "SELECT column_name, data_type FROM information_schema.columns WHERE {}",
            named(table, "table_schema", "table_name")
        );
        let columns: Vec<[String; 2]> =
            self.0.rows(&sql).await??.into_iter().filter_map(|row| row.try_into().ok()).collect();
        // A mark in front tells an empty value from NULL.
        let marked = |[name, kind]: &[String; 2]| match kind.ends_with("blob") || kind.ends_with("binary") {
            true => format!("CONCAT('=\\\\x', LOWER(HEX({})))", quote(name)),
            false => format!("CONCAT('=', {})", quote(name)),
        };
        let sql = format!(
            "SELECT {} FROM {}.{}",
            columns.iter().map(marked).collect::<Vec<_>>().join(", "),
            quote(&table.schema),
            quote(&table.table)
        );
        let rows = self.0.rows(&sql).await?.with_context(|| format!("cannot read {table}"))?;
        let record = |row: &Vec<String>| {
            columns
                .iter()
                .zip(row)
                .filter_map(|([name, _], value)| Some((name.clone(), value.strip_prefix('=')?.to_owned())))
                .collect()
        };
        Ok(rows.iter().map(record).collect())
    }

    async fn close(self: Box<Self>) {
        self.0.close().await;
    }
}
