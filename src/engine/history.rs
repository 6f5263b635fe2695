//! Reads facts of the server, and a migration tool's history table.

use std::collections::HashMap;

use anyhow::Result;
use async_trait::async_trait;

use crate::model::{Server, TableName};

/// Looks things up before the rehearsal.
#[async_trait]
pub trait HistoryReader: Send {
    async fn server(&mut self) -> Result<Server>;
    async fn login(&mut self) -> Result<Login>;
    /// The tables with one of these names, in every schema that a migration tool might use, each with its columns.
    async fn find(&mut self, names: &[&str]) -> Result<Vec<(TableName, Vec<String>)>>;
    /// The names of all the tables that `find` looks among, each once.
    async fn table_names(&mut self) -> Result<Vec<String>>;
    async fn records(&mut self, table: &TableName) -> Result<Vec<Record>>;
    async fn close(self: Box<Self>);
}

pub struct Login {
    /// Where a name without a schema is created.
    pub schema: String,
    pub database: String,
    pub user: String,
}

/// A row's values as text, by column, without its NULLs. Bytes are written `\x0a1b`.
pub type Record = HashMap<String, String>;
