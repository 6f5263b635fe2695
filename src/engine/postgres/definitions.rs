//! Every object's definition, to tell whether a rollback has put the schema back.

use anyhow::Result;

use super::connection::Connection;
use super::schema::is_the_users;
use crate::engine::Definitions;

/// Each gives a kind, a name within the relation `c`, and a definition.
const OF_A_RELATION: &[&str] = &[
    "SELECT CASE c.relkind WHEN 'v' THEN 'view' WHEN 'm' THEN 'view' WHEN 'S' THEN 'sequence' ELSE 'table' END, NULL,
        concat_ws(' ', c.relkind, c.relpersistence, c.relrowsecurity, c.relowner::regrole,
            pg_get_viewdef(c.oid), pg_get_expr(c.relpartbound, c.oid),
            array(SELECT unnest(c.reloptions) ORDER BY 1),
            array(SELECT acl::text FROM unnest(c.relacl) acl
                WHERE acl::text NOT LIKE c.relowner::regrole || '=%' ORDER BY 1))",
    "SELECT 'column', attname,
        concat_ws(' ', format_type(atttypid, atttypmod), CASE WHEN attnotnull THEN 'NOT NULL' END,
            'DEFAULT ' || pg_get_expr(adbin, adrelid), nullif(attidentity, ''), nullif(attgenerated, ''),
            (SELECT 'COLLATE ' || collname FROM pg_collation l WHERE l.oid = attcollation AND l.oid <> 100))
    FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped",
    "SELECT 'constraint', conname, pg_get_constraintdef(k.oid)
    FROM pg_constraint k WHERE conrelid = c.oid AND contype <> 'n'",
    "SELECT 'index', x.relname, pg_get_indexdef(x.oid) || CASE WHEN indisvalid THEN '' ELSE ' INVALID' END
    FROM pg_index JOIN pg_class x ON x.oid = indexrelid WHERE indrelid = c.oid",
    "SELECT 'trigger', tgname, pg_get_triggerdef(t.oid) || tgenabled::text
    FROM pg_trigger t WHERE tgrelid = c.oid AND NOT tgisinternal",
    "SELECT 'rule', rulename, pg_get_ruledef(r.oid)
    FROM pg_rewrite r WHERE ev_class = c.oid AND rulename <> '_RETURN'",
    "SELECT 'policy', polname,
        concat_ws(' ', polcmd, polpermissive, polroles,
            pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid))
    FROM pg_policy WHERE polrelid = c.oid",
];

pub async fn read(connection: &Connection) -> Result<Definitions> {
    let [relations, routines, types, schemas] =
        [("pg_class", "c.oid"), ("pg_proc", "p.oid"), ("pg_type", "t.oid"), ("pg_namespace", "n.oid")]
            .map(|(catalog, oid)| is_the_users(catalog, oid));
    let sql = format!(
        "SELECT kind, concat_ws('.', n.nspname, c.relname, name)::text, definition
        FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace, LATERAL ({}) AS part (kind, name, definition)
        WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f', 'S', 'c') AND {relations}
        UNION ALL SELECT 'routine', format('%s.%s(%s)', n.nspname, p.proname, oidvectortypes(p.proargtypes)),
            CASE WHEN p.prokind = 'a' THEN '' ELSE pg_get_functiondef(p.oid) END
        FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace WHERE {routines}
        UNION ALL SELECT 'type', n.nspname || '.' || t.typname, concat_ws(' ',
            format_type(nullif(t.typbasetype, 0), t.typtypmod),
            array(SELECT enumlabel FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder),
            array(SELECT pg_get_constraintdef(k.oid) FROM pg_constraint k WHERE contypid = t.oid ORDER BY 1))
        FROM pg_type t JOIN pg_namespace n ON n.oid = t.typnamespace WHERE t.typtype IN ('e', 'd', 'r') AND {types}
        UNION ALL SELECT 'schema', n.nspname::text, '' FROM pg_namespace n WHERE {schemas}
        UNION ALL SELECT 'extension', extname::text, extversion FROM pg_extension",
        OF_A_RELATION.join(" UNION ALL ")
    );
    let rows = connection.query_typed(&sql, &[]).await?;
    rows.iter().map(|row| Ok(((row.try_get(0)?, row.try_get(1)?), row.try_get(2)?))).collect()
}
