//! A table as the catalog has it just before and just after a statement. What is new after it has the server's own
//! names.

use anyhow::{Context, Result};
use serde::Deserialize;

use super::literal;
use crate::engine::Client;
use crate::fix::parsed::Parsed;
use crate::fix::send::Work;
use crate::model::TableName;
use crate::sql::Row;

pub struct Facts {
    pub before: Table,
    pub after: Table,
    pub work: Work,
    /// The deploy may set `session_replication_role`.
    pub may_skip_triggers: bool,
    /// The session's `lock_timeout` and `statement_timeout` with their values, where it has one.
    pub timeouts: Vec<(String, String)>,
}

#[derive(Clone, Deserialize)]
pub struct Table {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    pub bare_sql: String,
    pub sql: String,
    /// What puts a new name in the table's schema.
    pub prefix: String,
    pub owner_sql: String,
    pub is_partitioned: bool,
    /// It has a parent or children.
    pub has_relatives: bool,
    pub has_row_security: bool,
    /// Differs once the table has been rewritten.
    pub files: String,
    /// An estimate.
    pub rows: u64,
    pub pages: u64,
    /// The table itself, its partitions and its children.
    pub stored_in: Vec<TableName>,
    /// Those that hold rows, as SQL.
    pub partitions: Vec<String>,
    pub grants: Vec<Grant>,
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
pub struct Grant {
    privilege: String,
    may_grant: bool,
    grantee_sql: String,
}

#[derive(Clone, Deserialize)]
pub struct Trigger {
    pub name: String,
    pub sql: String,
    pub table: String,
    pub fires_on_update: bool,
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
    pub grants: Vec<Grant>,
    /// The one that it owns.
    pub sequence: Option<Sequence>,
}

#[derive(Clone, Deserialize)]
pub struct Sequence {
    pub name: String,
    pub sql: String,
    pub type_sql: String,
    pub options: String,
    pub grants: Vec<Grant>,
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
    pub is_unique: bool,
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

impl Facts {
    /// None where the statement's table is not there.
    pub async fn before(session: &mut dyn Client, statement: &Parsed<'_>, role: Option<&str>) -> Result<Option<Self>> {
        let target = format!("to_regclass({})", literal(statement.table()));
        let Some(before) = read(session, &target).await? else { return Ok(None) };
        let mut may_skip_triggers = true;
        if let Some(role) = role {
            let query = format!("SELECT FROM pg_roles WHERE rolsuper AND rolname = {}", literal(role));
            may_skip_triggers = !session.rows(&query).await??.is_empty();
        }
        let query = "SELECT name, current_setting(name) FROM pg_settings
                     WHERE name IN ('lock_timeout', 'statement_timeout') AND setting <> '0' ORDER BY name";
        let setting = |row: Row| Some((row.first()?.text()?.to_owned(), row.get(1)?.text()?.to_owned()));
        let timeouts = session.rows(query).await??.into_iter().filter_map(setting).collect();
        Ok(Some(Self { after: before.clone(), before, work: Work::default(), may_skip_triggers, timeouts }))
    }

    pub async fn after(&mut self, session: &mut dyn Client, work: Work) -> Result<()> {
        self.work = work;
        if let Some(after) = read(session, &self.before.oid.to_string()).await? {
            self.after = after;
        }
        Ok(())
    }

    /// The original's speed, for work that touches every row.
    pub fn work_on_all_rows(&self) -> Work {
        Work { rows: self.before.rows.max(1000), ..self.work }
    }
}

async fn read(session: &mut dyn Client, target: &str) -> Result<Option<Table>> {
    let query = format!("WITH RECURSIVE target AS (SELECT {target}::oid AS oid)\n{}", include_str!("table.sql"));
    let rows = session.rows(&query).await?.context("cannot read the catalog")?;
    let json = rows.first().and_then(|row| row.first()?.text());
    json.map(|json| serde_json::from_str(json).context("cannot read the catalog's answer")).transpose()
}

impl Table {
    pub fn table_name(&self) -> TableName {
        TableName { schema: self.schema.clone(), table: self.name.clone() }
    }

    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    /// The columns by which batches are cut.
    pub fn key(&self) -> Result<Vec<&Column>, String> {
        let own = self.indexes.iter().filter(|index| index.table == self.sql && !index.key.is_empty());
        let mut keys = own.map(|index| index.key.iter().filter_map(|name| self.column(name)).collect::<Vec<_>>());
        keys.find(|key| key.iter().all(|column| column.is_required)).ok_or_else(|| {
            format!("{} has no primary key, nor a unique key without NULLs, to cut batches by", self.sql)
        })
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

impl Grant {
    pub fn on(&self, column: Option<&str>, object: &str) -> String {
        let column = column.map(|column| format!(" ({column})")).unwrap_or_default();
        let option = if self.may_grant { " WITH GRANT OPTION" } else { "" };
        format!("GRANT {}{column} ON {object} TO {}{option}", self.privilege, self.grantee_sql)
    }
}
