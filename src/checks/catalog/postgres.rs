//! Reads the catalog of PostgreSQL.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::{
    Attachment, AttachmentKind, Catalog, Column, ForeignKey, Heap, Index, IndexKey, ReferentialAction, Table,
    TableKind, TypeFamily, WriteStatistics, rows, unless_empty,
};
use crate::engine::Client;
use crate::model::TableName;

/// `chr(31)`, which stands between the items of a list.
const SEPARATOR: char = '\x1f';

const SERVER: &str = r"
    SELECT now(), current_setting('TimeZone'), current_setting('server_version_num')::int >= 150000,
        current_setting('track_counts')::bool";

const TABLES: &str = r"
    SELECT c.oid, n.nspname, c.relname, c.relkind,
        CASE WHEN c.relkind = 'v' THEN (
            SELECT string_agg(DISTINCT d.refobjid::regclass::text, ' ')
            FROM pg_rewrite r JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid
            WHERE r.ev_class = c.oid AND d.refclassid = 'pg_class'::regclass AND d.refobjid <> c.oid
        ) END,
        CASE WHEN c.relpersistence = 'u' THEN 'UNLOGGED' END
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.oid >= 16384 AND c.relkind IN ('r', 'p', 'v', 'm') AND NOT c.relispartition
        AND n.nspname !~ '^(pg_|information_schema$|_timescaledb_)'
        AND c.oid NOT IN (SELECT objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND deptype = 'e')";

const HEAPS: &str = r"
    SELECT coalesce(pg_partition_root(c.oid)::oid, c.oid), c.oid, n.nspname, c.relname, c.relfilenode,
        pg_table_size(c.oid), pg_stat_get_mod_since_analyze(c.oid),
        concat_ws(' ', pg_stat_get_analyze_count(c.oid), pg_stat_get_autoanalyze_count(c.oid),
            (SELECT stats_reset FROM pg_stat_database WHERE datname = current_database()))
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.oid >= 16384 AND c.relkind = 'r' AND c.relpersistence <> 't'
    ORDER BY c.oid";

const COLUMNS: &str = r"
    SELECT a.attrelid, a.attname, a.attnum, format_type(a.atttypid, a.atttypmod), coalesce(e.typname, b.typname),
        concat(b.typcategory, e.typcategory),
        a.attnotnull OR t.typnotnull, a.attgenerated <> '',
        CASE WHEN a.attidentity <> '' THEN 'identity' ELSE coalesce(pg_get_expr(d.adbin, d.adrelid), t.typdefault) END,
        (SELECT collname FROM pg_collation WHERE oid = a.attcollation AND collname <> 'default')
    FROM pg_attribute a JOIN pg_class c ON c.oid = a.attrelid JOIN pg_type t ON t.oid = a.atttypid
        JOIN pg_type b ON b.oid = CASE WHEN t.typtype = 'd' THEN t.typbasetype ELSE t.oid END
        LEFT JOIN pg_type e ON e.oid = b.typelem AND b.typcategory = 'A'
        LEFT JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
    WHERE a.attrelid >= 16384 AND c.relkind IN ('r', 'p', 'v', 'm') AND NOT c.relispartition
        AND a.attnum > 0 AND NOT a.attisdropped
    ORDER BY a.attrelid, a.attnum";

/// The sequence of an identity column, or the one that a default calls. Its next value is NULL until it is first used.
const COUNTERS: &str = r"
    SELECT link.relation, link.attnum, s.seqrelid::regclass,
        pg_sequence_last_value(s.seqrelid)::numeric + s.seqincrement
    FROM pg_sequence s JOIN (
        SELECT objid, refobjid, refobjsubid FROM pg_depend WHERE classid = 'pg_class'::regclass AND deptype = 'i'
        UNION ALL
        SELECT d.refobjid, adrelid, adnum
        FROM pg_attrdef f JOIN pg_depend d ON d.classid = 'pg_attrdef'::regclass AND d.objid = f.oid
        WHERE d.refclassid = 'pg_class'::regclass
    ) AS link (sequence, relation, attnum) ON link.sequence = s.seqrelid
    WHERE s.seqincrement > 0 AND NOT s.seqcycle AND NOT pg_is_other_temp_schema(
            (SELECT relnamespace FROM pg_class WHERE oid = s.seqrelid))
        AND has_sequence_privilege(s.seqrelid, 'SELECT')";

/// Each key is marked `c` for a column or `e` for an expression.
const INDEXES: &str = r"
    SELECT i.indrelid, c.relname, m.amname, i.indisunique, pg_get_expr(i.indpred, i.indrelid),
        (SELECT string_agg(
            coalesce('c' || a.attname, 'e' || pg_get_indexdef(i.indexrelid, k, false)), chr(31) ORDER BY k)
        FROM generate_series(1, i.indnkeyatts) k
            LEFT JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = i.indkey[k - 1])
    FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid JOIN pg_am m ON m.oid = c.relam
    WHERE i.indrelid >= 16384 AND i.indisvalid AND NOT c.relispartition AND c.relnamespace <> 'pg_toast'::regnamespace
    ORDER BY NOT i.indisprimary, c.relname";

const FOREIGN_KEYS: &str = r"
    SELECT k.conrelid, k.conname, n.nspname, p.relname, k.confdeltype, k.confupdtype, k.convalidated,
        (SELECT string_agg(attname, chr(31) ORDER BY array_position(k.conkey, attnum))
        FROM pg_attribute WHERE attrelid = k.conrelid AND attnum = ANY (k.conkey)),
        (SELECT string_agg(attname, chr(31) ORDER BY array_position(k.confkey, attnum))
        FROM pg_attribute WHERE attrelid = k.confrelid AND attnum = ANY (k.confkey))
    FROM pg_constraint k JOIN pg_class p ON p.oid = k.confrelid JOIN pg_namespace n ON n.oid = p.relnamespace
    WHERE k.contype = 'f' AND k.conparentid = 0
    ORDER BY k.conname";

const ATTACHMENTS: &str = r"
    SELECT t.tgrelid, 'trigger', t.tgname::text, p.proname::text, t.tgenabled IN ('O', 'A'),
        concat_ws(' ', CASE WHEN t.tgtype & 4 > 0 THEN 'insert' END, CASE WHEN t.tgtype & 8 > 0 THEN 'delete' END,
            CASE WHEN t.tgtype & 16 > 0 THEN 'update' END, CASE WHEN t.tgtype & 32 > 0 THEN 'truncate' END),
        p.prosrc
    FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid WHERE NOT t.tgisinternal
    UNION ALL
    SELECT ev_class, 'rule', rulename, '', ev_enabled IN ('O', 'A'),
        CASE ev_type WHEN '2' THEN 'update' WHEN '3' THEN 'insert' ELSE 'delete' END,
        substring(pg_get_ruledef(oid) FROM '\sDO\s.*')
    FROM pg_rewrite WHERE ev_class >= 16384 AND rulename <> '_RETURN'
    UNION ALL
    SELECT conrelid, 'constraint', conname, replace(pg_get_constraintdef(oid), ' NOT VALID', ''), true, '', ''
    FROM pg_constraint WHERE conrelid >= 16384 AND contype IN ('c', 'x')
    UNION ALL
    SELECT polrelid, 'policy', polname,
        concat_ws(' ', polcmd, polroles, pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid)),
        true, '', ''
    FROM pg_policy
    UNION ALL
    SELECT oid, 'row security', '', '', true, '', '' FROM pg_class WHERE relrowsecurity
    UNION ALL
    SELECT c.oid, 'replica identity', '', '', true, '', '' FROM pg_class c
    WHERE c.relreplident = 'f' OR c.oid IN (SELECT indrelid FROM pg_index WHERE indisreplident AND NOT indisprimary)
    UNION ALL
    SELECT c.oid, CASE option_name WHEN 'security_invoker' THEN 'invoker rights' ELSE 'view option' END,
        replace(option_name, 'check_option', 'CHECK OPTION'), '', true, '', ''
    FROM pg_class c, pg_options_to_table(c.reloptions)
    WHERE c.oid >= 16384 AND c.relkind = 'v' AND option_value !~* '^(f|n|of|0)'
    UNION ALL
    SELECT DISTINCT coalesce(pg_partition_root(t.relid)::oid, t.relid), 'publication', p.pubname, '', true, '', ''
    FROM pg_publication p, pg_get_publication_tables(p.pubname::text) t
    ORDER BY 1, 2, 3";

const ROUTINES: &str = r"
    SELECT p.proname,
        CASE WHEN p.prosrc = '' THEN substring(pg_get_functiondef(p.oid) FROM 'BEGIN ATOMIC.*') ELSE p.prosrc END
    FROM pg_proc p JOIN pg_language l ON l.oid = p.prolang
    WHERE p.oid >= 16384 AND l.lanname IN ('sql', 'plpgsql')
        AND p.oid NOT IN (SELECT objid FROM pg_depend WHERE classid = 'pg_proc'::regclass AND deptype = 'e')";

pub async fn read(session: &mut dyn Client, earlier: Option<&Catalog>) -> Result<Catalog> {
    let [read_at, time_zone, has_shared_statistics, counts] = rows(session, SERVER).await?.pop().unwrap_or_default();
    let has_statistics = match earlier {
        Some(earlier) => counts == "t" && await_statistics(session, earlier, has_shared_statistics == "t").await?,
        None => counts == "t",
    };
    let mut tables = HashMap::new();
    for [id, schema, table, kind, view_source, unsafe_storage] in rows(session, TABLES).await? {
        let kind = match kind.as_str() {
            "v" => TableKind::View,
            "m" => TableKind::MaterializedView,
            _ => TableKind::Table,
        };
        let table = Table::new(TableName { schema, table }, kind, Some(id.clone()));
        tables.insert(id, Table { view_source, unsafe_storage: unless_empty(unsafe_storage), ..table });
    }
    for [owner, id, schema, table, file, bytes, modified, resets] in rows(session, HEAPS).await? {
        let writes =
            if has_statistics { WriteStatistics::Postgres { modified, resets } } else { WriteStatistics::Unavailable };
        let (name, bytes) = (TableName { schema, table }, bytes.parse().unwrap_or_default());
        let heap = Heap { name, id: Some(id), file: Some(file), bytes, writes };
        tables.entry(owner).and_modify(|table| table.heaps.push(heap));
    }
    for row in rows::<10>(session, COLUMNS).await? {
        tables.entry(row[0].clone()).and_modify(|table| table.columns.push(column(row)));
    }
    read_counters(session, &mut tables).await?;
    for row in rows::<6>(session, INDEXES).await? {
        tables.entry(row[0].clone()).and_modify(|table| table.indexes.push(index(row)));
    }
    for row in rows::<9>(session, FOREIGN_KEYS).await? {
        tables.entry(row[0].clone()).and_modify(|table| table.foreign_keys.push(foreign_key(row)));
    }
    for row in rows::<7>(session, ATTACHMENTS).await? {
        tables.entry(row[0].clone()).and_modify(|table| table.attachments.push(attachment(row)));
    }
    let output_settings = format!(
        "SET TimeZone = {}; SET DateStyle = ISO; SET IntervalStyle = postgres; SET extra_float_digits = 3;
        SET bytea_output = hex; SET row_security = off",
        session.dialect().text(&time_zone)
    );
    let tables = tables.into_values().map(|table| (table.name.clone(), table)).collect();
    let mut catalog = Catalog { tables, output_settings, read_at, ..Catalog::default() };
    for [name, body] in rows(session, ROUTINES).await? {
        *catalog.routines.entry(name.to_lowercase()).or_default() += &format!("{body}\n;");
    }
    Ok(catalog)
}

/// A backend reports its writes as it exits, which is a moment after its client has gone. False if one stays.
async fn await_statistics(session: &mut dyn Client, earlier: &Catalog, is_shared: bool) -> Result<bool> {
    let sessions = format!(
        r"
        SELECT pid FROM pg_stat_activity
        WHERE datname = current_database() AND backend_type = 'client backend' AND backend_start > {}
            AND application_name !~ '^migration-gate (?!migration)'",
        session.dialect().text(&earlier.read_at)
    );
    let began = Instant::now();
    while !rows::<1>(session, &sessions).await?.is_empty() {
        if began.elapsed() > Duration::from_secs(2) {
            return Ok(false);
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    // Before version 15 they reach a collector over UDP, late or never.
    Ok(is_shared)
}

async fn read_counters(session: &mut dyn Client, tables: &mut HashMap<String, Table>) -> Result<()> {
    let mut counters = rows::<4>(session, COUNTERS).await?;
    let unused: Vec<_> = (0..counters.len()).filter(|at| counters[*at][3].is_empty()).collect();
    for some in unused.chunks(100) {
        let selects: Vec<_> = some.iter().map(|at| format!("SELECT last_value FROM {}", counters[*at][2])).collect();
        for (at, [next]) in some.iter().zip(rows(session, &selects.join("; ")).await?) {
            counters[*at][3] = next;
        }
    }
    for [table, id, _, next] in counters {
        let columns = tables.get_mut(&table).into_iter().flat_map(|table| &mut table.columns);
        columns.filter(|column| column.id.as_ref() == Some(&id)).for_each(|column| column.next_id = next.parse().ok());
    }
    Ok(())
}

fn family(base: &str, category: &str) -> &'static TypeFamily {
    match (base, category) {
        ("float4", _) => &TypeFamily::Float4,
        ("float8", _) => &TypeFamily::Float8,
        ("date" | "timestamp" | "timestamptz" | "time" | "timetz", _) => &TypeFamily::Time,
        ("interval", _) => &TypeFamily::Interval,
        ("inet" | "cidr", _) => &TypeFamily::Network,
        ("json" | "jsonb", _) => &TypeFamily::Json,
        ("bytea", _) => &TypeFamily::Bytes,
        ("uuid", _) => &TypeFamily::Uuid,
        (_, "N") => &TypeFamily::ExactNumber,
        (_, "B") => &TypeFamily::Boolean,
        (_, "S" | "E") => &TypeFamily::Text,
        _ => &TypeFamily::Other,
    }
}

/// For an array, `base` is the type of its elements, and `category` is `A` and then theirs.
fn column([_, name, id, type_name, base, category, required, generated, default, collation]: [String; 10]) -> Column {
    let family = match category.strip_prefix('A') {
        Some(of_elements) => TypeFamily::Array(family(&base, of_elements)),
        None => *family(&base, &category),
    };
    Column {
        name,
        id: Some(id),
        type_name,
        family,
        is_nullable: required != "t",
        is_generated: generated == "t",
        default: unless_empty(default).filter(|default| generated != "t" && !default.starts_with("NULL::")),
        is_set_on_update: false,
        collation: unless_empty(collation),
        next_id: None,
    }
}

fn index([_, name, method, unique, predicate, keys]: [String; 6]) -> Index {
    let key = |marked: &str| match marked.strip_prefix('c') {
        Some(column) => IndexKey::Column(column.into()),
        None => IndexKey::Expression(marked.get(1..).unwrap_or_default().into()),
    };
    let keys = keys.split(SEPARATOR).map(key).collect();
    Index { name, method, keys, predicate: unless_empty(predicate), is_unique: unique == "t" }
}

fn foreign_key([_, name, schema, table, on_delete, on_update, valid, columns, parents]: [String; 9]) -> ForeignKey {
    let action = |letter: &str| match letter {
        "c" => ReferentialAction::Cascade,
        "n" | "d" => ReferentialAction::Reset,
        _ => ReferentialAction::Refuse,
    };
    let list = |joined: &str| joined.split(SEPARATOR).map(str::to_owned).collect();
    ForeignKey {
        name,
        columns: list(&columns),
        parent: TableName { schema, table },
        parent_columns: list(&parents),
        on_delete: action(&on_delete),
        on_update: action(&on_update),
        is_validated: valid == "t",
    }
}

fn attachment([_, kind, name, definition, enabled, events, code]: [String; 7]) -> Attachment {
    let kind = match kind.as_str() {
        "trigger" => AttachmentKind::Trigger,
        "rule" => AttachmentKind::Rule,
        "constraint" => AttachmentKind::Constraint,
        "policy" => AttachmentKind::Policy,
        "row security" => AttachmentKind::RowSecurity,
        "replica identity" => AttachmentKind::ReplicaIdentity,
        "invoker rights" => AttachmentKind::InvokerRights,
        "view option" => AttachmentKind::ViewOption,
        _ => AttachmentKind::Publication,
    };
    Attachment { kind, name, definition, is_enabled: enabled == "t", events, code }
}
