//! Reads PostgreSQL's schema. A query whose rows come as JSON names its columns after the fields that they fill.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::connection::DIALECT;
use crate::engine::schema::{constant_of, unless_empty};
use crate::engine::{
    Aspect, Client, Column, DefaultKind, Definition, Definitions, Extent, Heap, Object, Relation, Routine, Schema,
    TextRows, TypeClass, TypeFamily, WriteStatistics,
};
use crate::model::{Family, TableName};
use crate::support::text::listed;

/// The roles that own something in this database or are named in its grants and policies. A stub named `postgres`
/// stands for a superuser, whom no grant or policy would stop in production.
const APPLICATION_ROLES: &str = r"
    application_role AS (
        SELECT oid, rolname::text FROM pg_roles
        WHERE NOT rolsuper AND oid >= 16384 AND rolname NOT IN ('postgres', current_user) AND oid IN (
            SELECT refobjid FROM pg_shdepend
            WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database())))";

/// The ids of what `Extent::only` has, with the sequences that those tables own.
const CHOSEN: &str = r"
    WITH RECURSIVE tree (oid) AS (
        SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE (n.nspname, c.relname) IN (:names)
        UNION SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid)
    TABLE tree
    UNION SELECT conrelid FROM pg_constraint WHERE confrelid IN (TABLE tree) AND conparentid = 0
    UNION SELECT seqrelid FROM pg_sequence JOIN pg_depend ON classid = 'pg_class'::regclass AND objid = seqrelid
          WHERE refclassid = classid AND refobjid IN (TABLE tree)";

const SERVER: &str = "SELECT now(), current_setting('TimeZone'), current_setting('track_counts')::bool";

const HEAPS: &str = r"
    SELECT pg_partition_root(c.oid)::oid, c.oid, n.nspname, c.relname, c.relfilenode, greatest(c.reltuples, 0)::int8,
        pg_table_size(c.oid), pg_stat_get_mod_since_analyze(c.oid),
        concat_ws(' ', pg_stat_get_analyze_count(c.oid), pg_stat_get_autoanalyze_count(c.oid),
            (SELECT stats_reset FROM pg_stat_database WHERE datname = current_database()))
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.oid >= 16384 AND c.relkind = 'r' AND c.relpersistence <> 't' AND :is_chosen
    ORDER BY c.oid";

/// The sequence of an identity column, or the one that a default calls. Its next value is NULL until it is first used.
const COUNTERS: &str = r"
    SELECT link.relation, link.attnum, s.seqrelid::regclass,
        pg_sequence_last_value(s.seqrelid)::numeric + s.seqincrement
    FROM pg_sequence s JOIN pg_class c ON c.oid = s.seqrelid JOIN (
        SELECT objid, refobjid, refobjsubid FROM pg_depend WHERE classid = 'pg_class'::regclass AND deptype = 'i'
        UNION ALL
        SELECT d.refobjid, adrelid, adnum
        FROM pg_attrdef f JOIN pg_depend d ON d.classid = 'pg_attrdef'::regclass AND d.objid = f.oid
        WHERE d.refclassid = 'pg_class'::regclass
    ) AS link (sequence, relation, attnum) ON link.sequence = s.seqrelid
    WHERE link.relation IN :relations AND s.seqincrement > 0 AND NOT s.seqcycle AND c.relpersistence <> 't'
        AND has_sequence_privilege(s.seqrelid, 'SELECT') AND has_schema_privilege(c.relnamespace, 'USAGE')";

/// Not the copies that a foreign key has for each partition.
const FOREIGN_KEYS: &str = r"
    SELECT k.conrelid AS owner, k.conname AS name, json_build_object('schema', n.nspname, 'table', p.relname) AS parent,
        ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = k.conrelid AND attnum = ANY (k.conkey)
              ORDER BY array_position(k.conkey, attnum)) AS columns,
        ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = k.confrelid AND attnum = ANY (k.confkey)
              ORDER BY array_position(k.confkey, attnum)) AS parent_columns,
        CASE WHEN confdeltype = 'c' THEN 'Cascade' WHEN confdeltype IN ('n', 'd') THEN 'Reset' ELSE 'Refuse' END
            AS on_delete,
        CASE WHEN confupdtype = 'c' THEN 'Cascade' WHEN confupdtype IN ('n', 'd') THEN 'Reset' ELSE 'Refuse' END
            AS on_update,
        k.convalidated AS is_validated
    FROM pg_constraint k JOIN pg_class p ON p.oid = k.confrelid JOIN pg_namespace n ON n.oid = p.relnamespace
    WHERE k.contype = 'f' AND k.conparentid = 0 AND k.conrelid IN :relations
    ORDER BY k.conname";

/// The checks on one column, its domain's included.
const COLUMN_CHECKS: &str = r"
    SELECT attrelid, attname, pg_get_constraintdef(k.oid)
    FROM pg_constraint k JOIN pg_attribute ON attrelid = conrelid AND conkey = ARRAY[attnum]
    WHERE contype = 'c' AND conrelid IN :relations
    UNION ALL
    SELECT attrelid, attname, pg_get_constraintdef(k.oid)
    FROM pg_constraint k JOIN pg_attribute ON atttypid = contypid
    WHERE contype = 'c' AND attrelid IN :relations AND contypid >= 16384";

const INVALID_INDEXES: &str = r"
    SELECT n.nspname, x.relname
    FROM pg_index JOIN pg_class x ON x.oid = indexrelid JOIN pg_class c ON c.oid = indrelid
    JOIN pg_namespace n ON n.oid = x.relnamespace
    WHERE NOT indisvalid AND :is_chosen ORDER BY 1, 2";

/// A condition for an object of this catalog, in the schema `n`, that is neither the system's nor an extension's.
fn is_the_users(catalog: &str, oid: &str, with_chunks: bool) -> String {
    let timescale = if with_chunks { "" } else { "|_timescaledb_" };
    format!(
        r"{oid} >= 16384 AND n.nspname !~ '^(pg_|information_schema${timescale})'
          AND {oid} NOT IN (SELECT objid FROM pg_catalog.pg_depend
                            WHERE classid = 'pg_catalog.{catalog}'::regclass AND deptype = 'e')"
    )
}

fn id_list<'a>(ids: impl Iterator<Item = &'a String>) -> String {
    format!("(SELECT unnest('{{{}}}'::oid[]))", ids.map(String::as_str).collect::<Vec<_>>().join(","))
}

struct Reader<'a> {
    session: &'a mut dyn Client,
    /// What each `:name` in a query stands for.
    placeholders: Vec<(&'static str, String)>,
    /// By their ids.
    relations: HashMap<String, Relation>,
}

#[derive(Deserialize)]
struct RoutineRow {
    #[serde(flatten)]
    routine: Routine,
    is_callable: bool,
    /// Its code is the whole `CREATE FUNCTION`.
    has_heading: bool,
    other_code: Option<String>,
}

pub async fn read(session: &mut dyn Client, extent: Extent<'_>) -> Result<Schema> {
    let mut reader = Reader::new(session, extent).await?;
    let [read_at, time_zone, counts_writes] = reader.session.text_row(SERVER).await?;
    let output_settings = format!(
        "SET TimeZone = {}; SET DateStyle = ISO; SET IntervalStyle = postgres; SET extra_float_digits = 3;
        SET bytea_output = hex; SET row_security = off",
        DIALECT.text(&time_zone)
    );
    let mut schema = Schema { read_at, output_settings, ..Schema::default() };
    let found: Vec<(_, Relation)> = reader.objects(include_str!("relations.sql")).await?;
    let partitions = found.iter().filter(|(is_partition, _)| is_partition == "t");
    let partitions: Vec<_> = partitions.map(|(_, it)| it.name.clone()).collect();
    reader.relations = found.into_iter().map(|(_, it)| (it.id.clone().unwrap_or_default(), it)).collect();
    reader.placeholders.push((":relations", id_list(reader.relations.keys())));
    reader.read_columns().await?;
    reader.read_heaps(&mut schema).await?;
    reader.attach(include_str!("indexes.sql"), |relation| &mut relation.indexes).await?;
    reader.attach(FOREIGN_KEYS, |relation| &mut relation.foreign_keys).await?;
    reader.attach(include_str!("attachments.sql"), |relation| &mut relation.attachments).await?;
    reader.read_routines(&mut schema).await?;
    let invalid = reader.rows(INVALID_INDEXES).await?;
    schema.invalid_indexes = invalid.into_iter().map(|[schema, table]| TableName { schema, table }).collect();
    if extent.details {
        schema.types = reader.objects(include_str!("types.sql")).await?.into_iter().collect();
    }
    if extent.definitions {
        schema.definitions = reader.definitions().await?;
    }
    for mut relation in reader.relations.into_values() {
        relation.complete(Family::Postgres);
        relation.depends_on.extend(relation.parents.iter().map(|parent| format!(" {}", DIALECT.name(&parent.table))));
        schema.relations.insert(relation.name.clone(), relation);
    }
    schema.partitions = partitions.iter().filter_map(|name| schema.relations.remove_entry(name)).collect();
    if counts_writes != "t" {
        schema.distrust_statistics();
    }
    Ok(schema)
}

impl<'a> Reader<'a> {
    async fn new(session: &'a mut dyn Client, extent: Extent<'_>) -> Result<Self> {
        let pair = |name: &TableName| format!("({}, {})", DIALECT.text(&name.schema), DIALECT.text(&name.table));
        let is_chosen = match extent.only {
            None => "true".into(),
            Some([]) => "false".into(),
            Some(names) => {
                let ids = session.text_rows::<1>(&CHOSEN.replace(":names", &listed(names.iter().map(pair)))).await?;
                format!("c.oid IN {}", id_list(ids.iter().flatten()))
            }
        };
        let placeholders = vec![
            (":application_roles", APPLICATION_ROLES.into()),
            // A hypertable's rows are in its chunks, which a twin must fill.
            (":is_users_relation", is_the_users("pg_class", "c.oid", extent.details && !extent.definitions)),
            (":is_users_routine", is_the_users("pg_proc", "p.oid", false)),
            (":is_users_type", is_the_users("pg_type", "t.oid", false)),
            (":details", extent.details.to_string()),
            (":is_chosen", is_chosen),
        ];
        Ok(Self { session, placeholders, relations: HashMap::new() })
    }

    async fn rows<const N: usize>(&mut self, query: &str) -> Result<Vec<[String; N]>> {
        let sql = self.placeholders.iter().fold(query.to_owned(), |sql, (name, text)| sql.replace(name, text));
        self.session.text_rows(&sql).await
    }

    /// Each with the value of the query's column `owner`.
    async fn objects<T: DeserializeOwned>(&mut self, query: &str) -> Result<Vec<(String, T)>> {
        let rows = self.rows(&format!("SELECT owner, to_json(found) FROM ({query}\n) AS found")).await?;
        rows.into_iter().map(|[owner, json]| Ok((owner, serde_json::from_str(&json)?))).collect()
    }

    async fn attach<T: DeserializeOwned>(&mut self, query: &str, list: fn(&mut Relation) -> &mut Vec<T>) -> Result<()> {
        for (owner, object) in self.objects(query).await? {
            self.relations.entry(owner).and_modify(|relation| list(relation).push(object));
        }
        Ok(())
    }

    async fn read_columns(&mut self) -> Result<()> {
        for [owner, row @ ..] in self.rows::<14>(include_str!("columns.sql")).await? {
            let column = column(row)?;
            self.relations.entry(owner).and_modify(|relation| relation.columns.push(column));
        }
        for [owner, column, check] in self.rows(COLUMN_CHECKS).await? {
            let Some(relation) = self.relations.get_mut(&owner) else { continue };
            let check = check.trim_end_matches(" NOT VALID");
            relation.depends_on.extend([" ", check]);
            relation.take_listed_values(DIALECT, check, Some(&column));
        }
        let mut counters = self.rows::<4>(COUNTERS).await?;
        let mut unused: Vec<_> = counters.iter_mut().filter(|[.., next]| next.is_empty()).collect();
        let states = self.sequence_states(unused.iter().map(|[_, _, sequence, _]| sequence).collect()).await?;
        unused.iter_mut().zip(states).for_each(|([.., next], [last_value, _])| *next = last_value);
        for [owner, id, _, next] in counters {
            let columns = self.relations.get_mut(&owner).into_iter().flat_map(|relation| &mut relation.columns);
            columns.filter(|it| it.id.as_ref() == Some(&id)).for_each(|column| column.next_id = next.parse().ok());
        }
        Ok(())
    }

    /// Each one's `last_value` and `is_called`.
    async fn sequence_states(&mut self, sequences: Vec<&String>) -> Result<Vec<[String; 2]>> {
        let mut states = Vec::new();
        for some in sequences.chunks(100) {
            let selects: String = some.iter().map(|it| format!("SELECT last_value, is_called FROM {it};")).collect();
            states.extend(self.session.text_rows(&selects).await?);
        }
        Ok(states)
    }

    async fn read_heaps(&mut self, into: &mut Schema) -> Result<()> {
        for [root, id, schema, table, file, rows, bytes, modified, resets] in self.rows(HEAPS).await? {
            let heap = Heap {
                name: TableName { schema, table },
                id: Some(id.clone()),
                file: Some(file),
                rows: rows.parse().unwrap_or_default(),
                bytes: bytes.parse().unwrap_or_default(),
                writes: WriteStatistics::Postgres { modified, resets },
            };
            for owner in [root, id] {
                self.relations.entry(owner).and_modify(|relation| relation.heaps.push(heap.clone()));
            }
            into.storage.insert(heap.name.clone(), heap);
        }
        Ok(())
    }

    async fn read_routines(&mut self, schema: &mut Schema) -> Result<()> {
        for (_, RoutineRow { routine, is_callable, has_heading, other_code }) in
            self.objects(include_str!("routines.sql")).await?
        {
            if let Some(code) = &routine.code {
                let start = ["\nBEGIN ATOMIC", "\nRETURN "].iter().find_map(|it| code.find(it)).filter(|_| has_heading);
                let bodies = schema.routine_bodies.entry(routine.name.table.to_lowercase()).or_default();
                bodies.extend([&code[start.unwrap_or(0)..], "\n;"]);
            }
            if let Some(code) = other_code {
                schema.other_routine_bodies.entry(routine.name.table.to_lowercase()).or_default().extend([&code, "\n"]);
            }
            schema.routines.extend(is_callable.then_some(routine));
        }
        Ok(())
    }

    async fn definitions(&mut self) -> Result<Definitions> {
        let found = self.rows::<6>(include_str!("definitions.sql")).await?;
        let sequences = found.iter().map(|[.., sequence, _]| sequence).filter(|it| !it.is_empty()).collect();
        let mut states = self.sequence_states(sequences).await?.into_iter();
        let mut definitions = Definitions::new();
        for [schema, table, kind, name, sequence, aspects] in found {
            let mut definition: Definition = serde_json::from_str(&aspects)?;
            if !sequence.is_empty() {
                definition.extend(states.next().map(|state| (Aspect::Counter, state.join(" "))));
            }
            let table = unless_empty(table).map(|table| TableName { schema, table });
            definitions.insert(Object { table, kind: serde_json::from_value(kind.into())?, name }, definition);
        }
        Ok(definitions)
    }
}

/// A backend reports its writes as it exits, which is a moment after its client has gone. False if one stays.
pub async fn await_statistics(session: &mut dyn Client, since: &str) -> Result<bool> {
    let sql = format!(
        r"SELECT current_setting('server_version_num')::int >= 150000, EXISTS (
              SELECT FROM pg_stat_activity
              WHERE datname = current_database() AND backend_type = 'client backend' AND backend_start > {}
                AND application_name !~ '^migration-gate (?!migration)')",
        DIALECT.text(since)
    );
    let began = Instant::now();
    loop {
        let [is_shared, is_busy] = session.text_row(&sql).await?;
        // Before version 15 they reach a collector over UDP, late or never.
        if is_shared != "t" || began.elapsed() > Duration::from_secs(2) {
            return Ok(false);
        } else if is_busy == "f" {
            return Ok(true);
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// For an array, `base` is the type of its elements, and `category` is `A` and then theirs.
fn column(row: [String; 13]) -> Result<Column> {
    let [name, id, type_name, base, category, modifier, is_required, rest @ ..] = row;
    let [origin, expression, domain_default, collation, labels, details] = rest;
    let fill = match origin.as_str() {
        "generated" | "read-only" => DefaultKind::Generated,
        "always" => DefaultKind::StrictCounter,
        origin if origin == "identity" || expression.contains("nextval(") => DefaultKind::Counter,
        _ if expression.is_empty() => DefaultKind::Nothing,
        _ => DefaultKind::Default,
    };
    let constant_default = Some(&expression).filter(|it| !it.is_empty()).and_then(|it| constant_of(DIALECT, it));
    let default = match origin.as_str() {
        "generated" => None,
        "always" | "identity" => Some("identity".into()),
        _ => unless_empty(expression).or(unless_empty(domain_default)).filter(|it| !it.starts_with("NULL::")),
    };
    let length = modifier.parse::<u64>().ok().and_then(|it| it.checked_sub(4)).unwrap_or(u64::MAX);
    let (class, family) = match category.strip_prefix('A') {
        Some(of_elements) => (TypeClass::Document, TypeFamily::Array(classed(&base, of_elements, 0).1.as_element())),
        None => classed(&base, &category, length),
    };
    Ok(Column {
        name,
        id: Some(id),
        type_name,
        class,
        family,
        collation: unless_empty(collation),
        labels: if labels.is_empty() { Vec::new() } else { serde_json::from_str(&labels)? },
        is_nullable: is_required != "t",
        fill,
        default,
        constant_default,
        is_generated: origin == "generated",
        details: if details.is_empty() { Box::default() } else { serde_json::from_str(&details)? },
        ..Column::default()
    })
}

fn classed(base: &str, category: &str, length: u64) -> (TypeClass, TypeFamily) {
    match (base, category) {
        ("int2", _) => (TypeClass::Integer { largest: i16::MAX as u64 }, TypeFamily::ExactNumber),
        ("int4" | "int8", _) => (TypeClass::Integer { largest: i32::MAX as u64 }, TypeFamily::ExactNumber),
        ("numeric" | "money", _) => (TypeClass::Number, TypeFamily::ExactNumber),
        ("float4", _) => (TypeClass::Number, TypeFamily::Float4),
        ("float8", _) => (TypeClass::Number, TypeFamily::Float8),
        ("date" | "timestamp" | "timestamptz", _) => (TypeClass::Date, TypeFamily::Time),
        ("time" | "timetz", _) => (TypeClass::Other, TypeFamily::Time),
        ("interval", _) => (TypeClass::Other, TypeFamily::Interval),
        ("inet" | "cidr", _) => (TypeClass::Other, TypeFamily::Network),
        ("json" | "jsonb", _) => (TypeClass::Document, TypeFamily::Json),
        ("bytea", _) => (TypeClass::Bytes { length }, TypeFamily::Bytes),
        ("uuid", _) => (TypeClass::Uuid, TypeFamily::Uuid),
        (_, "N") => (TypeClass::Other, TypeFamily::ExactNumber),
        (_, "B") => (TypeClass::Boolean, TypeFamily::Boolean),
        (_, "S") => (TypeClass::Text { length }, TypeFamily::Text),
        (_, "E") => (TypeClass::Other, TypeFamily::Text),
        _ => (TypeClass::Other, TypeFamily::Other),
    }
}
