//! What it takes to make a table again or to make up its rows, which is read only with `Extent::details`. A field
//! named `sql` is the object's name as the session would write it.

use serde::{Deserialize, Serialize};

pub(super) fn is_unread<T: Default + PartialEq>(details: &T) -> bool {
    *details == T::default()
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RelationDetails {
    pub sql: String,
    /// Without its schema.
    pub bare_sql: String,
    /// On PostgreSQL, what puts a new name in its schema.
    pub prefix: String,
    /// Its rows are in PostgreSQL's partitions.
    pub is_partitioned: bool,
    /// For one of those partitions, `DEFAULT` or `FOR VALUES ...`.
    pub partition_bound: Option<String>,
    /// For one of those partitions, what its rows satisfy.
    pub partition_condition: Option<String>,
    /// Its policies apply to the session's role.
    pub hides_rows: bool,
    /// PostgreSQL's estimate, which a materialized view has too.
    pub rows: u64,
    /// Of its own main file.
    pub pages: u64,
    /// PostgreSQL's, of every kind, in the order in which they were made.
    pub constraints: Vec<Constraint>,
    pub statistics: Vec<Statistics>,
    /// MySQL's storage engine.
    pub engine: String,
    /// MariaDB keeps its old rows.
    pub is_versioned: bool,
    /// MySQL's `SHOW CREATE TABLE`, whose expressions are exact where the information schema's are not.
    pub definition: String,
    /// MySQL's, by range or by list, in their order.
    pub partitions: Vec<MysqlPartition>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ColumnDetails {
    pub sql: String,
    /// With its collation, where that is not the type's own, and on MySQL its character set.
    pub type_sql: String,
    /// PostgreSQL's, which leads to `Schema::types`, or MySQL's `data_type`.
    pub type_id: String,
    /// It has `NOT NULL` itself, and not through its domain.
    pub is_required: bool,
    /// On PostgreSQL, its own default, or a generated column's expression.
    pub expression: Option<String>,
    /// `ALWAYS` or `BY DEFAULT`.
    pub identity: Option<String>,
    /// Old rows take their value from the catalog, which a volatile default cannot give.
    pub has_stored_default: bool,
    pub comment: Option<String>,
    pub statistics: Option<i32>,
    pub options: Option<String>,
    /// The one that it owns.
    pub sequence: Option<Sequence>,
    /// MySQL's, as are the sizes.
    pub character_set: String,
    pub length: Option<u64>,
    pub precision: Option<u64>,
    pub scale: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sequence {
    pub name: String,
    pub sql: String,
    pub type_sql: String,
    pub options: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct IndexDetails {
    pub id: String,
    pub sql: String,
    /// Without its schema.
    pub bare_sql: String,
    /// PostgreSQL's `CREATE INDEX`.
    pub definition: String,
    pub is_clustered: bool,
    pub is_replica_identity: bool,
    pub comment: Option<String>,
    /// All columns that it depends on, those of its `INCLUDE` and its condition too.
    pub columns: Vec<String>,
    /// On MySQL, the columns of which it has only the beginning. This is always read.
    pub prefixed_columns: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TriggerDetails {
    pub sql: String,
    /// On PostgreSQL, `ALWAYS` or `REPLICA` where it was enabled so, and `DISABLED`.
    pub mode: Option<String>,
    /// Those of its `UPDATE OF`.
    pub columns: Vec<String>,
    /// A partition has it from its parent.
    pub is_inherited: bool,
    /// MySQL's `BEFORE` or `AFTER`, which is always read. All that follows is MySQL's too.
    pub timing: String,
    /// Its place among those of the same timing and event.
    pub order: u64,
    /// None where it is the session's own account.
    pub definer: Option<String>,
    /// The whole `CREATE TRIGGER`. The information schema's body has lost the escapes of its strings.
    pub statement: String,
    pub sql_mode: String,
    pub character_set: String,
    pub collation: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Constraint {
    pub id: String,
    pub name: String,
    pub sql: String,
    pub kind: ConstraintKind,
    pub definition: String,
    /// A check's.
    pub condition: Option<String>,
    pub is_valid: bool,
    /// It is a parent's, or one of the copies that a foreign key has for each partition.
    pub is_inherited: bool,
    /// The id of the index that it rests on.
    pub index: String,
    /// ` DEFERRABLE` and the like.
    pub timing: String,
    pub comment: Option<String>,
    pub columns: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

/// PostgreSQL's extended statistics.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Statistics {
    pub definition: String,
    pub columns: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct MysqlPartition {
    pub name: String,
    /// Such as `RANGE COLUMNS`.
    pub method: String,
    pub expression: String,
    pub bound: String,
}

/// One of PostgreSQL's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DataType {
    pub name: String,
    /// `pg_type.typtype`, such as `d` for a domain, or `A` for an array.
    pub class: char,
    /// `pg_type.typcategory`.
    pub category: char,
    /// The id of a domain's base type, or of the type of a range's bounds or an array's elements.
    pub inner: String,
    /// A domain's base type with its modifiers, as in `numeric(12,2)`.
    pub base: String,
    pub is_required: bool,
    pub labels: Vec<String>,
    /// A domain's, each as its name and its condition.
    pub checks: Vec<[String; 2]>,
    /// How many a composite type has.
    pub fields: usize,
}
