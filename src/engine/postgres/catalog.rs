//! Reads tables from the system catalogs. Functions such as `pg_relation_size` and `pg_get_expr` lock the table, so
//! none is called while the migration runs.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use async_trait::async_trait;
use tokio_postgres::Row;

use super::connection::Connection;
use crate::engine::{CatalogReader, NaturalKey, ObjectId, Part, QueryFault, SessionId, Table, TableKind};
use crate::model::TableName;
use crate::sql::Dialect;
use crate::sql::postgres::quote;

/// What a probe needs to know of a table.
#[derive(Debug)]
pub struct Shape {
    /// Quoted, with its schema.
    pub name: String,
    pub kind: TableKind,
    pub pages: u32,
    /// The column that a write sets to itself.
    pub column: Option<String>,
    pub sequences: Vec<u32>,
    /// It has partitions or children, none of them on another server.
    pub descend: bool,
    /// A foreign key refers to it.
    pub is_referenced: bool,
}

#[derive(Clone, Default)]
pub struct Shapes(Arc<Mutex<HashMap<ObjectId, Arc<Shape>>>>);

impl Shapes {
    pub fn get(&self, table: &ObjectId) -> Option<Arc<Shape>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).get(table).cloned()
    }
}

/// A column outside every index is preferred, since setting a key may lock more than an ordinary write does.
const TABLES: &str = "/* migration-gate */
    SELECT c.oid, n.nspname::text, c.relname::text, c.relkind::text, c.reltuples::float8, c.relpages,
           (SELECT a.attname::text FROM pg_attribute a
            WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
              AND a.attgenerated = '' AND a.attidentity <> 'a'
            ORDER BY EXISTS (SELECT FROM pg_index i WHERE i.indrelid = c.oid AND a.attnum = ANY (i.indkey)), a.attnum
            LIMIT 1),
           c.oid IN (SELECT confrelid FROM pg_constraint WHERE contype = 'f')
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f', 'S') AND c.relpersistence <> 't' AND c.oid >= 16384
      AND n.nspname NOT IN ('pg_catalog', 'information_schema')
    ORDER BY 2, 3";

/// Rows of: a table, how it uses another object, that object, and the object's name.
const LINKS: &str = "/* migration-gate */
    SELECT l.owner, l.link, c.oid, c.relname::text FROM (
        SELECT indrelid, 'index', indexrelid FROM pg_index WHERE indrelid >= 16384
        UNION ALL SELECT inhparent, 'source', inhrelid FROM pg_inherits
        UNION ALL (SELECT DISTINCT r.ev_class, 'source', d.refobjid
            FROM pg_rewrite r JOIN pg_class v ON v.oid = r.ev_class AND v.relkind = 'v'
            JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid
            WHERE r.ev_class >= 16384 AND d.refclassid = 'pg_class'::regclass AND d.refobjid <> r.ev_class)
        UNION ALL SELECT a.adrelid, 'sequence', d.refobjid
            FROM pg_attrdef a JOIN pg_depend d ON d.classid = 'pg_attrdef'::regclass AND d.objid = a.oid
            WHERE d.refclassid = 'pg_class'::regclass
        UNION ALL SELECT refobjid, 'sequence', objid FROM pg_depend
            WHERE classid = 'pg_class'::regclass AND refclassid = 'pg_class'::regclass AND deptype = 'i'
    ) AS l (owner, link, object) JOIN pg_class c ON c.oid = l.object
    WHERE l.link <> 'sequence' OR c.relkind = 'S'";

const TRIGGERS: &str = "/* migration-gate */
    SELECT p.prosrc, array_agg(t.tgrelid) FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
    WHERE NOT t.tgisinternal AND t.tgenabled IN ('O', 'A') GROUP BY p.prosrc";

/// The tables with a trigger that asks for an advisory lock, itself or in a routine that it names.
const TAKING_ADVISORY_LOCKS: &str = r"/* migration-gate */
    WITH RECURSIVE taking AS (
        SELECT oid, proname FROM pg_proc WHERE oid >= 16384 AND prosrc ILIKE '%pg\_advisory\_%'
        UNION
        SELECT p.oid, p.proname
        FROM taking JOIN pg_proc p ON p.oid >= 16384 AND strpos(lower(p.prosrc), lower(taking.proname::text)) > 0
    )
    SELECT DISTINCT tgrelid FROM pg_trigger WHERE tgenabled IN ('O', 'A') AND tgfoid IN (SELECT oid FROM taking)";

/// `pg_get_expr` would lock the table, so a default is judged by its stored tree, where `funcformat 0` is a call.
const NATURAL_KEYS: &str = r"/* migration-gate */
    SELECT i.indrelid, c.relname::text, i.indisprimary AND i.indnkeyatts = 1, i.indpred IS NOT NULL,
           array_remove(array_agg(CASE WHEN NOT a.attnotnull AND NOT a.atthasdef THEN a.attname::text END), NULL)
    FROM pg_index i
    JOIN pg_class c ON c.oid = i.indexrelid
    LEFT JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = ANY ((i.indkey::int2[])[0:i.indnkeyatts - 1])
    LEFT JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum AND a.attgenerated = ''
    WHERE i.indisunique AND i.indrelid >= 16384 AND c.relnamespace <> 'pg_toast'::regnamespace
    GROUP BY i.indexrelid, 1, 2, 3, 4
    HAVING bool_or(a.attidentity <> '' OR (i.indnkeyatts = 1 AND a.attname = 'id')
                   OR d.adbin::text ~ ':funcformat 0|SQLVALUEFUNCTION') IS NOT TRUE
    ORDER BY 4, 2";

pub struct PostgresCatalogReader {
    connection: Connection,
    shapes: Shapes,
    /// Asking takes a lock, so it is asked once, before the migration.
    read_only_views: Option<HashSet<TableName>>,
}

impl PostgresCatalogReader {
    pub fn new(connection: Connection, shapes: Shapes) -> Self {
        Self { connection, shapes, read_only_views: None }
    }

    async fn read_only_views(&self) -> Result<HashSet<TableName>> {
        let sql =
            "SELECT n.nspname::text, c.relname::text FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
            WHERE CASE WHEN c.relkind = 'v' AND c.oid >= 16384 THEN pg_relation_is_updatable(c.oid, true) = 0 END";
        let rows = self.connection.query_typed(sql, &[]).await?;
        rows.iter().map(|row| Ok(TableName { schema: row.try_get(0)?, table: row.try_get(1)? })).collect()
    }

    fn table(&self, row: &Row, links: &[&Row]) -> Result<(Table, Shape)> {
        let oid: u32 = row.try_get(0)?;
        let name = TableName { schema: row.try_get(1)?, table: row.try_get(2)? };
        let kind = match row.try_get(3)? {
            "p" => TableKind::Partitioned,
            "v" => TableKind::View,
            "m" => TableKind::MaterializedView,
            "f" => TableKind::Foreign,
            "S" => TableKind::Sequence,
            _ => TableKind::Table,
        };
        let (mut parts, mut sources) = (Vec::new(), Vec::new());
        let mut sequences = Vec::from_iter((kind == TableKind::Sequence).then_some(oid));
        for link in links {
            let (how, object): (&str, u32) = (link.try_get(1)?, link.try_get(2)?);
            if how == "source" {
                sources.push(ObjectId::new(object));
            } else {
                parts.push(Part { id: ObjectId::new(object), name: link.try_get(3)?, used_by_reads: how == "index" });
                sequences.extend((how == "sequence").then_some(object));
            }
        }
        let shape = Shape {
            name: format!("{}.{}", quote(&name.schema), quote(&name.table)),
            kind,
            pages: row.try_get::<_, i32>(5)?.try_into().unwrap_or(0),
            column: row.try_get::<_, Option<&str>>(6)?.map(quote),
            sequences,
            descend: false,
            is_referenced: row.try_get(7)?,
        };
        let writable = match kind {
            TableKind::MaterializedView => false,
            TableKind::View => self.read_only_views.as_ref().is_none_or(|views| !views.contains(&name)),
            _ => true,
        };
        let rows = row.try_get::<_, f64>(4)?.max(0.0) as u64;
        Ok((Table { rows, writable, parts, sources, ..Table::new(ObjectId::new(oid), name, kind) }, shape))
    }
}

#[async_trait]
impl CatalogReader for PostgresCatalogReader {
    fn session(&self) -> SessionId {
        self.connection.session
    }

    async fn tables(&mut self) -> Result<Vec<Table>> {
        if self.read_only_views.is_none() {
            self.connection.batch_execute("SET search_path = pg_catalog").await?;
            self.read_only_views = Some(self.read_only_views().await?);
        }
        let (rows, link_rows, triggers, advisory, key_rows) = tokio::try_join!(
            self.connection.query_typed(TABLES, &[]),
            self.connection.query_typed(LINKS, &[]),
            self.connection.query_typed(TRIGGERS, &[]),
            self.connection.query_typed(TAKING_ADVISORY_LOCKS, &[]),
            self.connection.query_typed(NATURAL_KEYS, &[])
        )?;
        let mut links: HashMap<u32, Vec<&Row>> = HashMap::new();
        for link in &link_rows {
            links.entry(link.try_get(0)?).or_default().push(link);
        }
        let advisory: HashSet<u32> = advisory.iter().map(|row| row.try_get(0)).collect::<Result<_, _>>()?;
        let mut keys: HashMap<u32, Vec<NaturalKey>> = HashMap::new();
        for row in &key_rows {
            keys.entry(row.try_get(0)?).or_default().push(NaturalKey {
                index: row.try_get(1)?,
                is_row_id: row.try_get(2)?,
                is_partial: row.try_get(3)?,
                optional_columns: row.try_get(4)?,
            });
        }
        let mut found = Vec::new();
        for row in &rows {
            let oid: u32 = row.try_get(0)?;
            let (mut table, shape) = self.table(row, links.get(&oid).map_or(&[], Vec::as_slice))?;
            table.natural_keys = keys.remove(&oid).unwrap_or_default();
            table.takes_advisory_locks = advisory.contains(&oid);
            found.push((table, shape));
        }
        for trigger in &triggers {
            let names = Dialect(crate::model::Flavour::Postgres).parse_code(trigger.try_get(0)?).tables;
            let tables: HashSet<_> = trigger.try_get::<_, Vec<u32>>(1)?.into_iter().map(ObjectId::new).collect();
            for (table, _) in found.iter_mut().filter(|(table, _)| tables.contains(&table.id)) {
                table.feeds.extend(names.iter().map(|it| it.name.clone()));
            }
        }
        let parts: HashSet<_> = found.iter().flat_map(|(table, _)| &table.parts).map(|part| part.id.clone()).collect();
        let (tables, shapes): (Vec<_>, Vec<_>) =
            found.into_iter().filter(|(table, _)| !parts.contains(&table.id)).unzip();
        let remote = reaching_foreign_tables(&tables);
        let shapes = tables.iter().zip(shapes).map(|(table, shape)| {
            let descend = table.kind != TableKind::View && !table.sources.is_empty() && !remote.contains(&table.id);
            let kind = if table.kind == TableKind::View && remote.contains(&table.id) {
                TableKind::Foreign
            } else {
                table.kind
            };
            (table.id.clone(), Arc::new(Shape { descend, kind, ..shape }))
        });
        *self.shapes.0.lock().unwrap_or_else(PoisonError::into_inner) = shapes.collect();
        Ok(tables)
    }

    async fn empty(&mut self, tables: &[Table]) -> Result<Vec<ObjectId>> {
        let unsure =
            tables.iter().filter(|table| table.kind == TableKind::Table && table.rows == 0 && table.sources.is_empty());
        let checks =
            unsure.filter_map(|table| Some((table, self.shapes.get(&table.id)?))).map(async |(table, shape)| {
                let any = self.connection.query_typed(&format!("SELECT FROM ONLY {} LIMIT 1", shape.name), &[]).await;
                match self.connection.judged(any, "")? {
                    Err(rejection) if rejection.fault == QueryFault::Transient => Err(rejection.into()),
                    rows => anyhow::Ok(rows.is_ok_and(|rows| rows.is_empty()).then(|| table.id.clone())),
                }
            });
        Ok(futures_util::future::try_join_all(checks).await?.into_iter().flatten().collect())
    }
}

fn reaching_foreign_tables(tables: &[Table]) -> HashSet<&ObjectId> {
    let mut remote: HashSet<_> =
        tables.iter().filter(|table| table.kind == TableKind::Foreign).map(|table| &table.id).collect();
    loop {
        let reaches =
            |table: &&Table| !remote.contains(&table.id) && table.sources.iter().any(|source| remote.contains(source));
        let more: Vec<_> = tables.iter().filter(reaches).map(|table| &table.id).collect();
        if more.is_empty() {
            return remote;
        }
        remote.extend(more);
    }
}
