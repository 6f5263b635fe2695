//! Reads columns, keys and routines. This locks tables, so it is only for while no migration runs.

use std::collections::HashMap;

use anyhow::Result;
use tokio_postgres::Row;

use super::connection::Connection;
use crate::engine::ForeignKey;
use crate::engine::schema::constant_of;
use crate::engine::{
    Column, DefaultKind, Mode, Parameter, Relation, RelationKind, Routine, Schema, Storage, TypeClass, UniqueKey,
};
use crate::model::Flavour;
use crate::model::TableName;
use crate::sql::Dialect;

/// A condition for an object of this catalog, in the schema `n`, that is neither the system's nor an extension's.
pub fn is_the_users(catalog: &str, oid: &str) -> String {
    format!(
        r"{oid} >= 16384 AND n.nspname !~ '^(pg_|information_schema$|_timescaledb_)'
          AND {oid} NOT IN (SELECT objid FROM pg_catalog.pg_depend
                            WHERE classid = 'pg_catalog.{catalog}'::regclass AND deptype = 'e')"
    )
}

/// The roles that own something in this database or are named in its grants and policies. A stub named `postgres`
/// stands for a superuser, whom no grant or policy would stop in production.
const APPLICATION_ROLES: &str = r"
    application_role AS (
        SELECT oid, rolname::text FROM pg_roles
        WHERE NOT rolsuper AND oid >= 16384 AND rolname NOT IN ('postgres', current_user) AND oid IN (
            SELECT refobjid FROM pg_shdepend
            WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database())))";

/// Follows `APPLICATION_ROLES`. A sequence that fills a column is checked with that column.
const RELATIONS: &str = r"
    link (built, source) AS (
        SELECT inhparent, inhrelid FROM pg_inherits
        UNION
        SELECT r.ev_class, d.refobjid FROM pg_rewrite r JOIN pg_class v ON v.oid = r.ev_class AND v.relkind = 'v'
        JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid
         AND d.refclassid = 'pg_class'::regclass
    ), remote (oid) AS (
        SELECT oid FROM pg_class WHERE relkind = 'f'
        UNION SELECT built FROM link JOIN remote ON remote.oid = source
    )
    SELECT c.oid, n.nspname::text, c.relname::text, c.relkind::text, c.oid IN (SELECT oid FROM remote),
        c.relhasrules OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal),
        array(SELECT conname::text FROM pg_constraint WHERE conrelid = c.oid),
        array(SELECT pg_get_expr(conbin, conrelid) FROM pg_constraint
              WHERE conrelid = c.oid AND contype = 'c' AND NOT convalidated),
        array(SELECT unnest(array[tgname, proname])::text FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
              WHERE tgrelid = c.oid AND NOT tgisinternal),
        concat_ws(' ', CASE WHEN c.relkind = 'v' THEN pg_get_viewdef(c.oid) END,
            (SELECT string_agg(prosrc, ' ') FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
             WHERE tgrelid = c.oid AND NOT tgisinternal)),
        pg_table_is_visible(c.oid),
        array(SELECT rolname FROM application_role r
              WHERE has_table_privilege(r.oid, c.oid, 'SELECT, INSERT, UPDATE, DELETE')
                 OR has_any_column_privilege(r.oid, c.oid, 'SELECT, INSERT, UPDATE')
              ORDER BY 1),
        array_to_string(array(SELECT inhparent::regclass FROM pg_inherits WHERE inhrelid = c.oid), ' '),
        EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND attacl IS NOT NULL)
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f', 'S') AND NOT c.relispartition AND (c.relkind <> 'S' OR c.oid NOT IN (
        SELECT objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND deptype IN ('a', 'i')
        UNION SELECT refobjid FROM pg_depend WHERE classid = 'pg_attrdef'::regclass))";

const COLUMNS: &str = r"
    SELECT a.attrelid, a.attname::text, format_type(a.atttypid, a.atttypmod), b.typname::text, b.typcategory::text,
        greatest(a.atttypmod, t.typtypmod), NOT (a.attnotnull OR t.typnotnull),
        CASE WHEN a.attgenerated <> '' THEN 'generated'
             WHEN c.relkind = 'v' AND NOT pg_column_is_updatable(c.oid, a.attnum, true) THEN 'generated'
             WHEN a.attidentity = 'a' THEN 'strict'
             WHEN a.attidentity = 'd' OR pg_get_expr(d.adbin, d.adrelid) LIKE '%nextval(%' THEN 'counter'
             WHEN a.atthasdef THEN 'default' ELSE '' END,
        EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND contype = 'f' AND a.attnum = ANY (conkey)),
        array(SELECT enumlabel::text FROM pg_enum WHERE enumtypid = b.oid ORDER BY enumsortorder),
        pg_get_expr(d.adbin, d.adrelid)
    FROM pg_attribute a JOIN pg_class c ON c.oid = a.attrelid JOIN pg_type t ON t.oid = a.atttypid
    JOIN pg_type b ON b.oid = CASE WHEN t.typtype = 'd' THEN t.typbasetype ELSE t.oid END
    LEFT JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
    WHERE c.oid >= 16384 AND c.relkind IN ('r', 'p', 'v', 'm', 'f') AND NOT c.relispartition
      AND a.attnum > 0 AND NOT a.attisdropped
    ORDER BY a.attrelid, a.attnum";

const KEYS: &str = r"
    SELECT i.indrelid, c.relname::text, i.indexprs IS NULL AND i.indpred IS NULL,
        array(SELECT attname::text FROM pg_attribute
              WHERE attrelid = i.indrelid AND attnum > 0
                AND (attnum = ANY ((i.indkey::int2[])[0:i.indnkeyatts - 1])
                     OR i.indexprs::text LIKE '%:varattno ' || attnum || ' %')
              ORDER BY array_position(i.indkey::int2[], attnum)),
        array(SELECT format(CASE WHEN i.indkey[k - 1] = 0 THEN '(%s)' ELSE '%s' END,
                            pg_get_indexdef(i.indexrelid, k, false))
              FROM generate_series(1, i.indnkeyatts) k ORDER BY k),
        pg_get_expr(i.indpred, i.indrelid), NOT i.indimmediate
    FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid
    WHERE i.indrelid >= 16384 AND i.indisunique AND i.indisvalid AND NOT c.relispartition
    ORDER BY NOT i.indisprimary, 2";

/// Not the copies that a foreign key has for each partition.
const FOREIGN_KEYS: &str = r"
    SELECT k.conrelid, k.conname::text, n.nspname::text, p.relname::text,
        array(SELECT attname::text FROM pg_attribute WHERE attrelid = k.conrelid AND attnum = ANY (k.conkey)
              ORDER BY array_position(k.conkey, attnum)),
        array(SELECT attname::text FROM pg_attribute WHERE attrelid = k.confrelid AND attnum = ANY (k.confkey)
              ORDER BY array_position(k.confkey, attnum))
    FROM pg_constraint k JOIN pg_class p ON p.oid = k.confrelid JOIN pg_namespace n ON n.oid = p.relnamespace
    WHERE k.contype = 'f' AND k.conparentid = 0
    ORDER BY 2";

/// The checks on one column, its domain's included.
const COLUMN_CHECKS: &str = r"
    SELECT attrelid, attname::text, pg_get_constraintdef(k.oid)
    FROM pg_constraint k JOIN pg_attribute ON attrelid = conrelid AND conkey = array[attnum]
    WHERE contype = 'c' AND attrelid >= 16384
    UNION ALL
    SELECT attrelid, attname::text, pg_get_constraintdef(k.oid)
    FROM pg_constraint k JOIN pg_attribute ON atttypid = contypid
    WHERE contype = 'c' AND attrelid >= 16384 AND contypid >= 16384";

/// Follows `APPLICATION_ROLES`. Not the routines that only the server calls.
const ROUTINES: &str = r"
    SELECT n.nspname::text, p.proname::text, p.prokind = 'p', p.pronargdefaults,
        array(SELECT format_type(t, NULL)
              FROM unnest(coalesce(p.proallargtypes, p.proargtypes::oid[])) WITH ORDINALITY u (t, k) ORDER BY k),
        coalesce(p.proargmodes::text[], '{}'), coalesce(p.proargnames, '{}'),
        CASE WHEN p.prokind <> 'a' AND l.lanname IN ('sql', 'plpgsql')
             THEN coalesce(nullif(p.prosrc, ''), pg_get_functiondef(p.oid)) END,
        array(SELECT rolname FROM application_role r WHERE has_function_privilege(r.oid, p.oid, 'EXECUTE') ORDER BY 1),
        CASE WHEN NOT coalesce(p.proargmodes && '{o,b,t}', false) THEN pg_get_function_result(p.oid) END
    FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace JOIN pg_language l ON l.oid = p.prolang
    WHERE p.prokind IN ('f', 'p', 'a')
      AND p.prorettype NOT IN ('trigger'::regtype, 'event_trigger'::regtype, 'internal'::regtype)
      AND NOT p.proargtypes::oid[] && array['internal'::regtype, 'cstring'::regtype]::oid[]
      AND p.oid NOT IN (SELECT objid FROM pg_depend WHERE classid = 'pg_proc'::regclass AND deptype = 'i')";

const INVALID_INDEXES: &str = "
    SELECT n.nspname::text, c.relname::text FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid
        JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE NOT i.indisvalid ORDER BY 1, 2";

const STORAGE: &str = "
    SELECT n.nspname::text, c.relname::text, c.relfilenode::text, greatest(c.reltuples, 0)::int8,
           (c.relpages::int8 + coalesce(t.relpages, 0)) * current_setting('block_size')::int8
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace LEFT JOIN pg_class t ON t.oid = c.reltoastrelid
    WHERE c.relkind = 'r' AND c.oid >= 16384";

pub async fn read(connection: &Connection) -> Result<Schema> {
    let relations =
        format!("WITH RECURSIVE {APPLICATION_ROLES}, {RELATIONS} AND {}", is_the_users("pg_class", "c.oid"));
    let routines =
        format!("WITH {APPLICATION_ROLES} {ROUTINES} AND {} ORDER BY 1, 2, p.oid", is_the_users("pg_proc", "p.oid"));
    let rows = async |sql| connection.query_typed(sql, &[]).await;
    let mut found = HashMap::new();
    for row in rows(&relations).await? {
        found.insert(row.try_get::<_, u32>(0)?, relation(&row)?);
    }
    for row in rows(COLUMNS).await? {
        if let Some(relation) = found.get_mut(&row.try_get(0)?) {
            relation.columns.push(column(&row)?);
        }
    }
    for row in rows(KEYS).await? {
        if let Some(relation) = found.get_mut(&row.try_get(0)?) {
            relation.constraints.push(row.try_get(1)?);
            relation.keys.push(unique_key(&row)?);
        }
    }
    for row in rows(FOREIGN_KEYS).await? {
        if let Some(relation) = found.get_mut(&row.try_get(0)?) {
            let (columns, parent_columns) = (row.try_get(4)?, row.try_get(5)?);
            relation.foreign_keys.push(ForeignKey {
                name: row.try_get(1)?,
                parent: name(&row, 2)?,
                columns,
                parent_columns,
            });
        }
    }
    for row in rows(COLUMN_CHECKS).await? {
        if let Some(relation) = found.get_mut(&row.try_get(0)?) {
            let check = row.try_get::<_, &str>(2)?.trim_end_matches(" NOT VALID");
            relation.depends_on += &format!(" {check}");
            relation.take_listed_values(Dialect(Flavour::Postgres), check, Some(row.try_get(1)?));
        }
    }
    Ok(Schema {
        storage: rows(STORAGE).await?.iter().map(storage).collect::<Result<_>>()?,
        relations: found.into_values().map(|relation| (relation.name.clone(), relation)).collect(),
        routines: rows(&routines).await?.iter().map(routine).collect::<Result<_>>()?,
        invalid_indexes: rows(INVALID_INDEXES).await?.iter().map(|row| name(row, 0)).collect::<Result<_>>()?,
    })
}

fn name(row: &Row, at: usize) -> Result<TableName> {
    Ok(TableName { schema: row.try_get(at)?, table: row.try_get(at + 1)? })
}

fn unique_key(row: &Row) -> Result<UniqueKey> {
    let (parts, condition): (Vec<String>, Option<String>) = (row.try_get(4)?, row.try_get(5)?);
    let filter = condition.as_ref().map(|condition| format!(" WHERE {condition}")).unwrap_or_default();
    let target = Some(format!("({}){filter}", parts.join(", ")));
    Ok(UniqueKey {
        name: row.try_get(1)?,
        is_plain: row.try_get(2)?,
        is_deferrable: row.try_get(6)?,
        columns: row.try_get(3)?,
        target,
        parts,
        condition,
    })
}

fn storage(row: &Row) -> Result<(TableName, Storage)> {
    let count = |at: usize| row.try_get(at).map(i64::unsigned_abs);
    Ok((name(row, 0)?, Storage { file: row.try_get(2)?, rows: count(3)?, bytes: count(4)? }))
}

fn relation(row: &Row) -> Result<Relation> {
    let kind = match row.try_get(3)? {
        _ if row.try_get(4)? => RelationKind::Remote,
        "r" | "p" => RelationKind::Table,
        "v" => RelationKind::View,
        _ => RelationKind::ReadOnly,
    };
    Ok(Relation {
        has_triggers: row.try_get(5)?,
        constraints: row.try_get(6)?,
        unproven_checks: row.try_get(7)?,
        triggers: row.try_get(8)?,
        code: row.try_get(9)?,
        is_on_search_path: row.try_get(10)?,
        roles: row.try_get(11)?,
        depends_on: row.try_get(12)?,
        has_column_grants: row.try_get(13)?,
        ..Relation::new(name(row, 1)?, kind)
    })
}

fn column(row: &Row) -> Result<Column> {
    let length = u64::try_from(row.try_get::<_, i32>(5)? - 4).unwrap_or(u64::MAX);
    let class = match (row.try_get(3)?, row.try_get(4)?) {
        ("int2", _) => TypeClass::Integer { largest: i16::MAX as u64 },
        ("int4" | "int8", _) => TypeClass::Integer { largest: i32::MAX as u64 },
        ("numeric" | "float4" | "float8" | "money", _) => TypeClass::Number,
        ("bytea", _) => TypeClass::Bytes { length },
        ("uuid", _) => TypeClass::Uuid,
        ("date" | "timestamp" | "timestamptz", _) => TypeClass::Date,
        ("json" | "jsonb", _) | (_, "A") => TypeClass::Document,
        (_, "S") => TypeClass::Text { length },
        (_, "B") => TypeClass::Boolean,
        _ => TypeClass::Other,
    };
    let fill = match row.try_get(7)? {
        "generated" => DefaultKind::Generated,
        "strict" => DefaultKind::StrictCounter,
        "counter" => DefaultKind::Counter,
        "default" => DefaultKind::Default,
        _ => DefaultKind::Nothing,
    };
    Ok(Column {
        name: row.try_get(1)?,
        type_name: row.try_get(2)?,
        class,
        labels: row.try_get(9)?,
        constant_default: row
            .try_get::<_, Option<&str>>(10)?
            .and_then(|it| constant_of(Dialect(Flavour::Postgres), it)),
        is_nullable: row.try_get(6)?,
        fill,
        is_reference: row.try_get(8)?,
        is_hidden: false,
    })
}

fn routine(row: &Row) -> Result<Routine> {
    let (types, modes, names): (Vec<String>, Vec<String>, Vec<String>) =
        (row.try_get(4)?, row.try_get(5)?, row.try_get(6)?);
    let optional = row.try_get::<_, i16>(3)?.unsigned_abs().into();
    let mut routine = Routine {
        name: name(row, 0)?,
        is_procedure: row.try_get(2)?,
        parameters: Vec::new(),
        optional,
        results: Vec::new(),
        result_type: row.try_get(9)?,
        code: row.try_get(7)?,
        roles: row.try_get(8)?,
    };
    for (at, type_name) in types.into_iter().enumerate() {
        let letter = modes.get(at).map_or("i", String::as_str);
        if matches!(letter, "o" | "b" | "t") {
            routine.results.extend(names.get(at).filter(|name| !name.is_empty()).cloned());
        }
        let mode = match letter {
            "i" | "b" => Mode::In,
            "v" => Mode::Variadic,
            _ if routine.is_procedure => Mode::Out,
            _ => continue,
        };
        routine.parameters.push(Parameter { name: names.get(at).cloned().unwrap_or_default(), type_name, mode });
    }
    Ok(routine)
}
