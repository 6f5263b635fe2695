//! Each table's identity, storage and attached objects, before and after the migration. Reading it reads no row.

#[cfg(test)]
pub mod fixture;
mod mysql;
mod pairs;
mod postgres;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, OnceLock};

use anyhow::{Context as _, Result};
use async_trait::async_trait;
use tokio::sync::OnceCell;

pub use self::pairs::{ColumnPair, TablePair};
use super::requests::Requests;
use super::{Check, CheckResults, Context, Migrated};
use crate::engine::Client;
use crate::model::{Flavour, TableName};

#[derive(Default)]
pub struct Catalog {
    /// Without partitions and the migration tool's own table.
    pub tables: BTreeMap<TableName, Table>,
    /// The bodies of functions and procedures, by their names in lower case.
    pub routines: HashMap<String, String>,
    /// Statements that make a session spell values as one did when this was read.
    pub output_settings: String,
    /// The server's clock when this was read.
    read_at: String,
}

pub struct Table {
    pub name: TableName,
    pub kind: TableKind,
    /// Stays the same through renames and rewrites. Only PostgreSQL has one.
    pub id: Option<String>,
    /// Where its rows are: its partitions on PostgreSQL, or else the table itself.
    pub heaps: Vec<Heap>,
    pub columns: Vec<Column>,
    /// The primary key first.
    pub indexes: Vec<Index>,
    pub foreign_keys: Vec<ForeignKey>,
    pub attachments: Vec<Attachment>,
    /// For a view, a text in which the tables that it reads are named.
    pub view_source: String,
    /// `UNLOGGED` or an engine such as `MEMORY`, where a crash may cost its rows.
    pub unsafe_storage: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableKind {
    Table,
    View,
    MaterializedView,
}

#[derive(Clone)]
pub struct Heap {
    pub name: TableName,
    pub id: Option<String>,
    /// Differs after a rewrite or a `TRUNCATE`. None where the server does not tell.
    pub file: Option<String>,
    pub bytes: u64,
    writes: WriteStatistics,
}

/// What the server notes of committed writes. Rolled-back ones, such as the probes', leave these alone.
#[derive(Clone)]
enum WriteStatistics {
    /// `n_mod_since_analyze`, and how often an `ANALYZE` has reset it.
    Postgres {
        modified: String,
        resets: String,
    },
    /// `update_time`, to the second. MySQL forgets it at each `ALTER TABLE`.
    Mysql {
        updated_at: String,
        read_at: String,
    },
    Unavailable,
}

#[derive(PartialEq)]
pub struct Column {
    pub name: String,
    /// Stays the same through renames. Only PostgreSQL has one.
    pub id: Option<String>,
    pub type_name: String,
    pub family: TypeFamily,
    pub is_nullable: bool,
    pub is_generated: bool,
    pub default: Option<String>,
    /// It has `ON UPDATE CURRENT_TIMESTAMP`.
    pub is_set_on_update: bool,
    /// None for PostgreSQL's default, and for a type that has none.
    pub collation: Option<String>,
    /// What its sequence or `AUTO_INCREMENT` gives next.
    pub next_id: Option<i128>,
}

/// Types of one family spell the same value in nearly the same way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TypeFamily {
    ExactNumber,
    Float4,
    Float8,
    Boolean,
    Time,
    /// Enums too.
    Text,
    Bytes,
    Json,
    Uuid,
    Interval,
    /// `inet` and `cidr`.
    Network,
    /// Of elements of this family.
    Array(&'static TypeFamily),
    Other,
}

#[derive(PartialEq)]
pub struct Index {
    pub name: String,
    /// `btree`, `gin`, `fulltext`, in lower case.
    pub method: String,
    pub keys: Vec<IndexKey>,
    pub predicate: Option<String>,
    pub is_unique: bool,
}

#[derive(Clone, PartialEq, Eq)]
pub enum IndexKey {
    Column(String),
    /// Empty where the server does not show it.
    Expression(String),
}

#[derive(PartialEq)]
pub struct ForeignKey {
    pub name: String,
    pub columns: Vec<String>,
    pub parent: TableName,
    pub parent_columns: Vec<String>,
    pub on_delete: ReferentialAction,
    pub on_update: ReferentialAction,
    /// False for one that is `NOT VALID`.
    pub is_validated: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReferentialAction {
    Refuse,
    Cascade,
    /// To NULL or to the default.
    Reset,
}

/// Something that belongs to a table, and that a copy of the table does not get by itself.
#[derive(PartialEq)]
pub struct Attachment {
    pub kind: AttachmentKind,
    pub name: String,
    /// The same for one that does the same under another name. For a trigger on PostgreSQL, its function's name.
    pub definition: String,
    pub is_enabled: bool,
    /// A trigger's or a rule's, such as `insert update`.
    pub events: String,
    /// What a trigger or a rule runs.
    pub code: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AttachmentKind {
    Trigger,
    Rule,
    Constraint,
    Policy,
    RowSecurity,
    Publication,
    ReplicaIdentity,
    /// A view reads with the rights of whoever queries it, and not its owner's.
    InvokerRights,
    /// A view's `security_barrier` or `CHECK OPTION`.
    ViewOption,
}

impl Table {
    fn new(name: TableName, kind: TableKind, id: Option<String>) -> Self {
        Self {
            name,
            kind,
            id,
            heaps: Vec::new(),
            columns: Vec::new(),
            indexes: Vec::new(),
            foreign_keys: Vec::new(),
            attachments: Vec::new(),
            view_source: String::new(),
            unsafe_storage: None,
        }
    }

    pub fn position(&self, column: &str) -> Option<usize> {
        let find = |is_it: &dyn Fn(&str) -> bool| self.columns.iter().position(|own| is_it(&own.name));
        find(&|name| name == column).or_else(|| find(&|name| name.to_lowercase() == column.to_lowercase()))
    }

    pub fn bytes(&self) -> u64 {
        self.heaps.iter().map(|heap| heap.bytes).sum()
    }

    /// Its triggers and rules.
    pub fn triggers(&self) -> impl Iterator<Item = &Attachment> {
        self.attachments.iter().filter(|it| matches!(it.kind, AttachmentKind::Trigger | AttachmentKind::Rule))
    }

    /// The keys that tell one row from all others, each as its columns' positions.
    pub fn row_keys(&self) -> impl Iterator<Item = Vec<usize>> {
        let required = |key: &IndexKey| match key {
            IndexKey::Column(name) => self.position(name).filter(|at| !self.columns[*at].is_nullable),
            IndexKey::Expression(_) => None,
        };
        let unique = self.indexes.iter().filter(|index| index.is_unique && index.predicate.is_none());
        unique.filter_map(move |index| index.keys.iter().map(required).collect())
    }

    /// Whether it has the definition, the files and the rows that it had `earlier`, as far as the server tells.
    pub fn is_same_as(&self, earlier: &Self) -> bool {
        let is_same_heap = |(now, then): (&Heap, &Heap)| {
            // MySQL's statistics never say that there was no write.
            let is_written = now.was_written_since(then).unwrap_or(now.id.is_some());
            (&now.name, &now.file) == (&then.name, &then.file) && !is_written
        };
        (self.kind, &self.id, &self.view_source) == (earlier.kind, &earlier.id, &earlier.view_source)
            && (&self.columns, &self.indexes) == (&earlier.columns, &earlier.indexes)
            && (&self.foreign_keys, &self.attachments) == (&earlier.foreign_keys, &earlier.attachments)
            && self.heaps.len() == earlier.heaps.len()
            && self.heaps.iter().zip(&earlier.heaps).all(is_same_heap)
    }

    /// The text of its defaults, index expressions, checks, policies, triggers and rules.
    pub fn expressions(&self) -> String {
        let defaults = self.columns.iter().filter_map(|column| column.default.as_deref());
        let keys = self.indexes.iter().flat_map(|index| &index.keys).filter_map(|key| match key {
            IndexKey::Expression(text) => Some(text.as_str()),
            IndexKey::Column(_) => None,
        });
        let predicates = self.indexes.iter().filter_map(|index| index.predicate.as_deref());
        let attached = self.attachments.iter().flat_map(|it| [it.definition.as_str(), it.code.as_str()]);
        defaults.chain(keys).chain(predicates).chain(attached).collect::<Vec<_>>().join(" ")
    }
}

impl Heap {
    /// Whether a write was committed since `earlier`. None where the statistics cannot tell.
    pub fn was_written_since(&self, earlier: &Self) -> Option<bool> {
        use WriteStatistics::{Mysql, Postgres};
        match (&earlier.writes, &self.writes) {
            (Postgres { modified: then, resets: resets_then }, Postgres { modified, resets }) => {
                (resets == resets_then).then(|| modified != then)
            }
            (Mysql { read_at, .. }, Mysql { updated_at, .. }) => (updated_at >= read_at).then_some(true),
            _ => None,
        }
    }
}

/// A query's rows as text, with NULL as the empty string.
async fn try_rows<const N: usize>(session: &mut dyn Client, sql: &str) -> Result<Result<Vec<[String; N]>>> {
    let mut rows = Vec::new();
    let mut take = |_: &[String], row: crate::sql::Row| {
        rows.push(std::array::from_fn(|at| row.get(at).and_then(|cell| cell.text()).unwrap_or_default().to_owned()));
    };
    let outcome = session.each_row(sql, &mut take).await?;
    Ok(outcome.map(|_| rows).context("cannot read the catalog"))
}

async fn rows<const N: usize>(session: &mut dyn Client, sql: &str) -> Result<Vec<[String; N]>> {
    try_rows(session, sql).await?
}

fn unless_empty(text: String) -> Option<String> {
    Some(text).filter(|text| !text.is_empty())
}

async fn read(context: &Context, earlier: Option<&Catalog>) -> Result<Catalog> {
    let mut session = context.session_without_time_limit().await?;
    let mut catalog = match session.dialect().0 {
        Flavour::Postgres => postgres::read(session.as_mut(), earlier).await?,
        Flavour::Mysql | Flavour::Mariadb => mysql::read(session.as_mut()).await?,
    };
    catalog.tables.retain(|name, _| !context.plan().is_history(&name.table));
    Ok(catalog)
}

/// Reads the catalog once before and once after the migration, for the checks that share it.
#[derive(Clone, Default)]
pub struct Catalogs(Arc<(OnceLock<Catalog>, OnceCell<AfterMigration>)>);

type AfterMigration = (Catalog, Requests);

/// The catalog on both sides of the migration, and what its SQL asks for.
#[derive(Clone, Copy)]
pub struct Transition<'a> {
    pub before: &'a Catalog,
    pub after: &'a Catalog,
    pub requests: &'a Requests,
}

impl Catalogs {
    pub fn before_migration(&self) -> Result<&Catalog> {
        self.0.0.get().context("the catalog was not read before the migration")
    }

    pub async fn transition(&self, context: &Context, migrated: &Migrated<'_>) -> Result<Transition<'_>> {
        let before = self.before_migration()?;
        let read = async || {
            let requests = Requests::of_migrations(context, &migrated.statements, before);
            anyhow::Ok((read(context, Some(before)).await?, requests))
        };
        let (after, requests) = self.0.1.get_or_try_init(read).await?;
        Ok(Transition { before, after, requests })
    }
}

#[async_trait]
impl Check for Catalogs {
    async fn before(&mut self, context: &Context) -> Result<()> {
        let catalog = read(context, None).await?;
        self.0.0.get_or_init(|| catalog);
        Ok(())
    }

    fn conclude(self: Box<Self>, _: &Context, _: &mut CheckResults) {}
}
