//! Lists the tables. MariaDB's `information_schema` opens each table that it describes, and would wait behind the
//! migration, so during the run it is asked only about views and about names that are new.

mod keys_and_triggers;

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use async_trait::async_trait;

use super::connection::{Connection, SYSTEM_SCHEMAS};
use super::schema::view_sources;
use super::shape::Shape;
use crate::engine::{CatalogReader, NaturalKey, ObjectId, QueryFault, SessionId, Table, TableKind};
use crate::model::TableName;
use crate::sql::mysql::{literal, quote};

/// What the probes know of the tables. A table's shape is read by the first probe that needs it.
#[derive(Clone, Default)]
pub struct Shapes(Arc<Mutex<Known>>);

#[derive(Default)]
struct Known {
    listed: HashMap<ObjectId, (TableName, TableKind)>,
    shapes: HashMap<ObjectId, Arc<Shape>>,
    /// Counts the times that all shapes were forgotten.
    edition: u64,
    /// Some table keeps what a trigger writes to it, even when the write that fired the trigger rolls back.
    has_non_transactional_tables: bool,
}

/// Forgets all shapes when it is dropped.
pub struct Change(Shapes);

impl Drop for Change {
    fn drop(&mut self) {
        self.0.forget();
    }
}

impl Shapes {
    fn known(&self) -> MutexGuard<'_, Known> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn listed(&self, table: &ObjectId) -> Option<(TableName, TableKind)> {
        self.known().listed.get(table).cloned()
    }

    /// The shape, or else the edition to hand to `put`.
    pub fn get(&self, table: &ObjectId) -> Result<Arc<Shape>, u64> {
        let known = self.known();
        known.shapes.get(table).cloned().ok_or(known.edition)
    }

    pub fn put(&self, table: &ObjectId, shape: Arc<Shape>, edition: u64) {
        let mut known = self.known();
        if known.edition == edition {
            known.shapes.insert(table.clone(), shape);
        }
    }

    pub fn forget(&self) {
        let mut known = self.known();
        known.shapes.clear();
        known.edition += 1;
    }

    pub fn changing(&self) -> Change {
        Change(self.clone())
    }

    pub fn has_non_transactional_tables(&self) -> bool {
        self.known().has_non_transactional_tables
    }
}

pub struct MysqlCatalogReader {
    connection: Connection,
    shapes: Shapes,
    /// Each table's storage engine and rows, from when it was first seen.
    storage: HashMap<TableName, (String, u64)>,
    /// Likewise from when the table was first seen.
    natural_keys: HashMap<TableName, Vec<NaturalKey>>,
    /// From before the migration.
    taking_named_locks: HashSet<TableName>,
    /// The first reading, which comes before the migration, is done.
    has_read_all: bool,
}

pub fn rolls_back(engine: &str) -> bool {
    ["InnoDB", "ROCKSDB", "TokuDB"].iter().any(|name| name.eq_ignore_ascii_case(engine))
}

pub fn is_remote(engine: &str) -> bool {
    ["FEDERATED", "CONNECT", "SPIDER", "SPHINX", "S3"].contains(&engine.to_uppercase().as_str())
}

pub fn named(name: &TableName, schema_column: &str, table_column: &str) -> String {
    format!("{schema_column} = {} AND {table_column} = {}", literal(&name.schema), literal(&name.table))
}

impl MysqlCatalogReader {
    pub fn new(connection: Connection, shapes: Shapes) -> Self {
        let (storage, natural_keys, taking_named_locks) = Default::default();
        Self { connection, shapes, storage, natural_keys, taking_named_locks, has_read_all: false }
    }

    /// Before the migration a query must succeed. Later, what it has just dropped or has locked gives no rows.
    async fn rows<const N: usize>(&mut self, sql: &str) -> Result<Vec<[String; N]>> {
        match self.connection.text_rows(sql).await? {
            Err(_) if self.has_read_all => Ok(Vec::new()),
            outcome => Ok(outcome?),
        }
    }

    async fn read_storage(&mut self, rows: &str, condition: &str) -> Result<()> {
        let sql =
            format!("SELECT table_schema, table_name, engine, {rows} FROM information_schema.tables WHERE {condition}");
        for [schema, table, engine, rows] in self.rows(&sql).await? {
            self.storage.insert(TableName { schema, table }, (engine, rows.parse().unwrap_or(0)));
        }
        Ok(())
    }

    async fn table(&mut self, name: TableName, table_type: &str) -> Result<Table> {
        let condition = named(&name, "table_schema", "table_name");
        let mut table = Table::new(self.connection.id_of(&name), name, TableKind::Table);
        if table_type == "VIEW" {
            table.kind = TableKind::View;
            let sql = format!("SELECT is_updatable, view_definition FROM information_schema.views WHERE {condition}");
            if let Some([updatable, definition]) = self.rows(&sql).await?.pop() {
                table.writable = updatable == "YES";
                table.sources = view_sources(&definition).iter().map(|name| self.connection.id_of(name)).collect();
            }
            return Ok(table);
        }
        if !self.storage.contains_key(&table.name) {
            self.read_storage("0", &condition).await?;
            self.read_natural_keys(&condition).await?;
        }
        let (engine, rows) = self.storage.get(&table.name).cloned().unwrap_or_default();
        table.rows = rows;
        table.takes_advisory_locks = self.taking_named_locks.contains(&table.name);
        if rolls_back(&engine) {
            table.natural_keys = self.natural_keys.get(&table.name).cloned().unwrap_or_default();
        }
        if table_type == "SEQUENCE" {
            (table.kind, table.writable) = (TableKind::Sequence, false);
        } else if is_remote(&engine) {
            table.kind = TableKind::Foreign;
        }
        Ok(table)
    }
}

#[async_trait]
impl CatalogReader for MysqlCatalogReader {
    fn session(&self) -> SessionId {
        self.connection.session()
    }

    async fn tables(&mut self) -> Result<Vec<Table>> {
        if !self.has_read_all {
            self.connection.run("SET SESSION lock_wait_timeout = 1").await??;
            self.read_storage("table_rows", &format!("table_schema NOT IN {SYSTEM_SCHEMAS} AND table_type <> 'VIEW'"))
                .await?;
            self.read_natural_keys(&format!("table_schema NOT IN {SYSTEM_SCHEMAS}")).await?;
            self.read_triggers().await?;
        }
        let mut tables = Vec::new();
        let schemas =
            format!("SELECT schema_name FROM information_schema.schemata WHERE schema_name NOT IN {SYSTEM_SCHEMAS}");
        for schema in self.connection.rows(&schemas).await??.into_iter().flatten() {
            let listed = match self.connection.text_rows(&format!("SHOW FULL TABLES FROM {}", quote(&schema))).await? {
                // The migration has dropped the schema meanwhile.
                Err(rejection) if rejection.sqlstate == "42000" => continue,
                listed => listed?,
            };
            for [table, table_type] in listed {
                tables.push(self.table(TableName { schema: schema.clone(), table }, &table_type).await?);
            }
        }
        self.link_by_foreign_keys(&mut tables).await?;
        self.has_read_all = true;
        // A command's statements do not go through the migrator, which would have done this.
        self.shapes.forget();
        let mut known = self.shapes.known();
        known.listed = tables.iter().map(|table| (table.id.clone(), (table.name.clone(), table.kind))).collect();
        known.has_non_transactional_tables =
            self.storage.values().any(|(engine, _)| !engine.is_empty() && !rolls_back(engine));
        Ok(tables)
    }

    async fn empty(&mut self, tables: &[Table]) -> Result<Vec<ObjectId>> {
        let mut empty = Vec::new();
        // The estimate for an empty table may be 1.
        for table in tables.iter().filter(|table| table.kind == TableKind::Table && table.rows <= 1) {
            match self.connection.rows(&format!("SELECT 1 FROM {} LIMIT 1", table.id)).await? {
                Err(rejection) if rejection.fault == QueryFault::Transient => return Err(rejection.into()),
                rows => empty.extend(rows.is_ok_and(|rows| rows.is_empty()).then(|| table.id.clone())),
            }
        }
        Ok(empty)
    }
}
