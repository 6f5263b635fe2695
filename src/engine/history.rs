//! Reads facts of the server, and a migration tool's history table.

use std::collections::HashMap;

use anyhow::{Context, Result};

use super::{Client, TextRows};
use crate::model::{Family, Server, TableName, Version};
use crate::sql::{Cell, Row};
use crate::support::text::listed;

/// Looks things up before the rehearsal.
pub struct HistoryReader(pub(super) Box<dyn Client>);

pub struct Login {
    /// Where a name without a schema is created.
    pub schema: String,
    pub database: String,
    pub user: String,
}

/// A row's values as text, by column, without its NULLs. Bytes are written `\x0a1b`.
pub type Record = HashMap<String, String>;

impl HistoryReader {
    pub async fn server(&mut self) -> Result<Server> {
        let query = match self.0.dialect().family() {
            Family::Postgres => {
                "SELECT concat(n / 10000, '.', n % 10000) FROM CAST(current_setting('server_version_num') AS int) n"
            }
            Family::Mysql => "SELECT @@version",
        };
        let [version] = self.0.text_row(query).await?;
        Ok(Server { flavour: self.0.dialect().0, version: Version::parse(&version) })
    }

    pub async fn login(&mut self) -> Result<Login> {
        let query = match self.0.dialect().family() {
            Family::Postgres => "SELECT coalesce(current_schema(), 'public'), current_database(), current_user",
            Family::Mysql => "SELECT DATABASE(), DATABASE(), SUBSTRING_INDEX(USER(), '@', 1)",
        };
        let [schema, database, user] = self.0.text_row(query).await?;
        Ok(Login { schema, database, user })
    }

    /// The tables with one of these names, in every schema that a migration tool might use, each with its columns.
    pub async fn find(&mut self, names: &[&str]) -> Result<Vec<(TableName, Vec<String>)>> {
        let names = listed(names.iter().map(|name| self.0.dialect().text(name)));
        let query = match self.0.dialect().family() {
            Family::Postgres => format!(
                r"SELECT nspname, relname, attname
                  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace JOIN pg_attribute ON attrelid = c.oid
                  WHERE relkind IN ('r', 'p') AND relname IN ({names}) AND attnum > 0 AND NOT attisdropped
                  ORDER BY 1, 2, attnum"
            ),
            // Another database's history is another application's.
            Family::Mysql => format!(
                r"SELECT table_schema, table_name, column_name FROM information_schema.columns
                  WHERE table_schema = DATABASE() AND table_name IN ({names}) ORDER BY 2"
            ),
        };
        let table = |columns: &[[String; 3]]| {
            let [schema, table, _] = columns[0].clone();
            (TableName { schema, table }, columns.iter().map(|[.., name]| name.clone()).collect())
        };
        Ok(self.0.text_rows(&query).await?.chunk_by(|a, b| a[..2] == b[..2]).map(table).collect())
    }

    /// The names of all the tables that `find` looks among, each once.
    pub async fn table_names(&mut self) -> Result<Vec<String>> {
        let query = match self.0.dialect().family() {
            Family::Postgres => "SELECT DISTINCT relname FROM pg_class WHERE relkind IN ('r', 'p')",
            Family::Mysql => {
                r"SELECT table_name FROM information_schema.tables
                  WHERE table_schema = DATABASE() AND table_type = 'BASE TABLE'"
            }
        };
        Ok(self.0.texts(query).await?.concat())
    }

    pub async fn records(&mut self, table: &TableName) -> Result<Vec<Record>> {
        let dialect = self.0.dialect();
        let query = match dialect.family() {
            Family::Postgres => format!("SET bytea_output = hex; SELECT * FROM {}", dialect.table(table)),
            Family::Mysql => format!("SELECT * FROM {}", dialect.table(table)),
        };
        let field = |(name, cell): (&String, Cell)| match cell {
            Cell::Null => None,
            Cell::Text(text) | Cell::Number(text) => Some((name.clone(), text)),
            Cell::Bytes(bytes) => Some((name.clone(), format!("\\x{}", hex::encode(bytes)))),
        };
        let mut records = Vec::new();
        let mut take = |names: &[String], row: Row| records.push(names.iter().zip(row).filter_map(field).collect());
        self.0.each_row(&query, &mut take).await?.with_context(|| format!("cannot read {table}"))?;
        Ok(records)
    }

    pub async fn close(self) {
        self.0.close().await;
    }
}
