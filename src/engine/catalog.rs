//! What the rehearsal knows of a database's tables.

use std::fmt;
use std::sync::Arc;

use anyhow::Result;
use async_trait::async_trait;

use super::SessionId;
use crate::model::TableName;

/// How the engine's lock views name a table, an index or a sequence.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ObjectId(Arc<str>);

impl ObjectId {
    pub fn new(id: impl fmt::Display) -> Self {
        Self(id.to_string().into())
    }

    /// For a lock on everything.
    pub fn server() -> Self {
        Self::new("the server")
    }

    /// For PostgreSQL's advisory locks and MySQL's `GET_LOCK`, which are on no table.
    pub fn advisory() -> Self {
        Self::new("an advisory lock")
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TableKind {
    #[default]
    Table,
    /// Its rows are in its partitions.
    Partitioned,
    View,
    MaterializedView,
    /// A sequence that belongs to no table.
    Sequence,
    /// Its rows are on another server, which a probe must not reach.
    Foreign,
}

/// Anything that an application queries by name.
#[derive(Clone, Debug, Default)]
pub struct Table {
    pub id: ObjectId,
    pub name: TableName,
    pub kind: TableKind,
    /// The server's estimate.
    pub rows: u64,
    pub writable: bool,
    pub parts: Vec<Part>,
    /// What a query on this also uses: a table's partitions and children, a view's sources.
    pub sources: Vec<ObjectId>,
    /// The names of the tables that its triggers use, where the engine can tell.
    pub feeds: Vec<String>,
    /// The tables whose foreign keys lock rows here while the lock views show nothing on this table, as on MariaDB.
    pub locked_through: Vec<ObjectId>,
    pub natural_keys: Vec<NaturalKey>,
    /// One of its triggers, or a routine that this calls, asks for an advisory lock.
    pub takes_advisory_locks: bool,
}

impl Table {
    pub fn new(id: ObjectId, name: TableName, kind: TableKind) -> Self {
        Self { id, name, kind, writable: true, ..Self::default() }
    }
}

/// A unique key whose values come from the application, so that two sessions may insert the same one. It has no
/// counter, no column that a function fills, and is not the single column `id`.
#[derive(Clone, Debug)]
pub struct NaturalKey {
    pub index: String,
    /// It is the primary key, and has one column.
    pub is_row_id: bool,
    /// Its columns that stay NULL unless an insert names them. A key with a NULL equals no other.
    pub optional_columns: Vec<String>,
    /// It holds only for the rows that meet a condition.
    pub is_partial: bool,
}

/// An index or a sequence, whose locks stop queries on its table.
#[derive(Clone, Debug)]
pub struct Part {
    pub id: ObjectId,
    pub name: String,
    /// Reads use a table's indexes, but not its sequences.
    pub used_by_reads: bool,
}

/// Reads the catalog, and keeps the engine's probes up to date with it.
#[async_trait]
pub trait CatalogReader: Send {
    fn session(&self) -> SessionId;
    /// Safe while the migration holds any lock.
    async fn tables(&mut self) -> Result<Vec<Table>>;
    /// Which tables have no rows. Only for before the migration, since it reads them. One that cannot be queried at all
    /// is left out, and a probe reports it if the migration locks it.
    async fn empty(&mut self, tables: &[Table]) -> Result<Vec<ObjectId>>;
}
