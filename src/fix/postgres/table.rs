//! A table as the catalog has it.

use anyhow::{Context, Result};
use serde::Deserialize;

use super::fingerprint::index_fingerprint;
use super::quoting::literal;
use crate::engine::Client;
use crate::fix::keys;
use crate::model::TableName;

#[derive(Clone, Deserialize)]
pub struct Table {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    pub bare_sql: String,
    pub sql: String,
    /// What puts a new name in the table's schema.
    pub prefix: String,
    pub is_partitioned: bool,
    /// It has a parent or children.
    pub has_relatives: bool,
    pub has_row_security: bool,
    /// Its policies apply to the deploy's role.
    pub hides_rows: bool,
    /// One that carries it.
    pub publication: Option<String>,
    /// One that rewrites its updates.
    pub rule: Option<String>,
    /// Those that its triggers call, that return its rows, or that have its name in their source.
    pub routines: Vec<Routine>,
    /// Differs once the table has been rewritten.
    pub files: String,
    /// An estimate.
    pub rows: u64,
    pub pages: u64,
    /// The table itself, its partitions and its children.
    pub stored_in: Vec<TableName>,
    /// Those that hold rows, as SQL.
    pub partitions: Vec<String>,
    /// With its partitions' own, in the order in which they fire.
    pub triggers: Vec<Trigger>,
    pub columns: Vec<Column>,
    /// With those of its partitions. The primary key comes first.
    pub indexes: Vec<Index>,
    /// With the foreign keys that point at it, and its partitions' keys.
    pub constraints: Vec<Constraint>,
    pub statistics: Vec<Statistics>,
}

#[derive(Clone, Deserialize)]
pub struct Routine {
    pub sql: String,
    pub source: String,
    pub is_own_trigger: bool,
    pub returns_its_rows: bool,
}

#[derive(Clone, Deserialize)]
pub struct Trigger {
    pub name: String,
    pub sql: String,
    pub table: String,
    /// What stands between `ENABLE` and `TRIGGER`.
    pub mode: String,
    pub fires_on_any_update: bool,
    /// Those of its `UPDATE OF`.
    pub columns: Vec<String>,
}

#[derive(Clone, Deserialize)]
pub struct Column {
    pub name: String,
    pub sql: String,
    pub type_sql: String,
    pub is_required: bool,
    pub default: Option<String>,
    pub identity: Option<String>,
    pub is_generated: bool,
    /// Old rows take their value from the catalog, which a volatile default cannot give.
    pub has_stored_default: bool,
    pub comment: Option<String>,
    pub statistics: Option<i32>,
    pub options: Option<String>,
    pub is_of_a_domain: bool,
    /// SQL for some value of its type, where one is known.
    pub any_value: Option<String>,
    /// The one that it owns.
    pub sequence: Option<Sequence>,
}

#[derive(Clone, Deserialize)]
pub struct Sequence {
    pub name: String,
    pub sql: String,
    pub type_sql: String,
    pub options: String,
}

#[derive(Clone, Deserialize)]
pub struct Index {
    pub oid: u32,
    pub name: String,
    pub bare_sql: String,
    pub sql: String,
    pub table: String,
    /// False for the index of a partitioned table.
    pub has_storage: bool,
    pub definition: String,
    /// Of its definition, without its name and its table.
    pub fingerprint: String,
    pub has_expressions: bool,
    /// None for an expression.
    pub first_column: Option<String>,
    pub is_unique: bool,
    pub is_primary: bool,
    pub is_clustered: bool,
    pub is_replica_identity: bool,
    pub comment: Option<String>,
    /// All that it depends on.
    pub columns: Vec<String>,
    /// Empty unless it is unique, with no expression and no condition.
    key: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
pub enum ConstraintKind {
    #[serde(rename = "c")]
    Check,
    #[serde(rename = "f")]
    ForeignKey,
    #[serde(rename = "p")]
    PrimaryKey,
    #[serde(rename = "u")]
    Unique,
    #[serde(rename = "x")]
    Exclusion,
    /// From PostgreSQL 18 on, these have names.
    #[serde(rename = "n")]
    NotNull,
    #[serde(other)]
    Other,
}

#[derive(Clone, Deserialize)]
pub struct Constraint {
    pub oid: u32,
    pub name: String,
    pub sql: String,
    pub table: String,
    pub kind: ConstraintKind,
    pub definition: String,
    pub is_valid: bool,
    /// A foreign key that points at its own table.
    pub is_to_itself: bool,
    pub index: u32,
    /// ` DEFERRABLE` and the like.
    pub timing: String,
    pub comment: Option<String>,
    /// Those in the table that was read.
    pub columns: Vec<String>,
}

#[derive(Clone, Deserialize)]
pub struct Statistics {
    pub definition: String,
    pub columns: Vec<String>,
}

pub async fn value(session: &mut dyn Client, query: &str) -> Result<Option<String>> {
    let rows = session.rows(query).await?.context("cannot read the catalog")?;
    Ok(rows.first().and_then(|row| row.first()?.text()).map(str::to_owned))
}

/// The table of this name, or the one that has the index of this name.
pub async fn named(session: &mut dyn Client, sql: &str) -> Result<Option<Table>> {
    read(session, &format!("to_regclass({})", literal(sql))).await
}

pub async fn read(session: &mut dyn Client, target: &str) -> Result<Option<Table>> {
    let table = include_str!("table.sql").replace(":index_fingerprint", &index_fingerprint());
    let json = value(session, &format!("WITH RECURSIVE target AS (SELECT {target}::oid AS oid)\n{table}")).await?;
    json.map(|json| serde_json::from_str(&json).context("cannot read the catalog's answer")).transpose()
}

/// The columns by which batches are cut.
pub struct Key<'a> {
    pub columns: Vec<&'a Column>,
    /// The application may change it.
    pub is_natural: bool,
}

impl Column {
    /// Without its collation.
    pub fn bare_type(&self) -> &str {
        self.type_sql.split(" COLLATE ").next().unwrap_or_default()
    }

    pub fn is_surrogate(&self) -> bool {
        let is_generated = |default: &str| default.starts_with("nextval(") || self.type_sql == "uuid";
        keys::is_surrogate(&self.name, self.identity.is_some() || self.default.as_deref().is_some_and(is_generated))
    }
}

impl Table {
    pub fn table_name(&self) -> TableName {
        TableName { schema: self.schema.clone(), table: self.name.clone() }
    }

    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    /// A unique key without NULLs. Of one that begins with a surrogate, that column is enough.
    pub fn key(&self) -> Option<Key<'_>> {
        let own = self.indexes.iter().filter(|index| index.table == self.sql && !index.key.is_empty());
        let keys = own.map(|index| index.key.iter().filter_map(|name| self.column(name)).collect::<Vec<_>>());
        let keys: Vec<_> = keys.filter(|key| key.iter().all(|column| column.is_required)).collect();
        match keys.iter().filter_map(|key| key.first()).find(|first| first.is_surrogate()) {
            Some(surrogate) => Some(Key { columns: vec![surrogate], is_natural: false }),
            None => keys.into_iter().next().map(|columns| Key { columns, is_natural: true }),
        }
    }

    /// A valid check says so, and spares `SET NOT NULL` its scan.
    pub fn is_known_not_null(&self, column: &Column) -> bool {
        self.constraints
            .iter()
            .any(|it| it.is_valid && it.definition == format!("CHECK (({} IS NOT NULL))", column.sql))
    }

    /// The primary key or unique constraint that an index is for.
    pub fn constraint_of(&self, index: &Index) -> Option<&Constraint> {
        self.constraints.iter().find(|it| it.index == index.oid && it.kind != ConstraintKind::ForeignKey)
    }
}
