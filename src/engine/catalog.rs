//! What the rehearsal knows of a database's tables.

use std::fmt;
use std::sync::Arc;

/// How the engine's lock views name a table, an index or a sequence.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ObjectId(Arc<str>);

impl ObjectId {
    pub fn new(id: impl fmt::Display) -> Self {
        Self(id.to_string().into())
    }

    /// For a lock on everything.
    pub fn server() -> Self {
        Self::new("the server")
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TableName {
    pub schema: String,
    pub table: String,
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.schema, self.table)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableKind {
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
#[derive(Clone, Debug)]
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
}

/// An index or a sequence, whose locks stop queries on its table.
#[derive(Clone, Debug)]
pub struct Part {
    pub id: ObjectId,
    pub name: String,
    /// Reads use a table's indexes, but not its sequences.
    pub used_by_reads: bool,
}
