-- Every object outside the system's schemas, as its kind, its name, its definition and the table that it belongs to.
WITH spaces AS (
    SELECT * FROM pg_namespace WHERE nspname !~ '^pg_' AND nspname <> 'information_schema'
), relations AS (
    SELECT c.*, c.oid::regclass::text AS name FROM pg_class c JOIN spaces n ON n.oid = c.relnamespace
)
SELECT 'schema', nspname::text, (nspowner::regrole, nspacl, obj_description(oid, 'pg_namespace'))::text, NULL::name
FROM spaces
UNION ALL
SELECT CASE relkind WHEN 'v' THEN 'view' WHEN 'm' THEN 'view' WHEN 'S' THEN 'sequence' ELSE 'table' END, name,
       (relkind, relpersistence, relowner::regrole, reloptions, relrowsecurity, relforcerowsecurity, relreplident,
        relam, reltablespace, relispopulated,
        pg_get_expr(relpartbound, oid), pg_get_partkeydef(oid), pg_get_viewdef(oid),
        ARRAY(SELECT inhparent::regclass FROM pg_inherits WHERE inhrelid = r.oid ORDER BY inhseqno),
        obj_description(oid, 'pg_class'))::text, relname
FROM relations r WHERE relkind NOT IN ('i', 'I')
UNION ALL
SELECT 'grants on', name,
       ARRAY(SELECT item::text
             FROM unnest(coalesce(relacl, acldefault(CASE relkind WHEN 'S' THEN 's' ELSE 'r' END::"char", relowner)))
                 AS item
             ORDER BY 1)::text, relname
FROM relations WHERE relkind NOT IN ('i', 'I', 'c')
UNION ALL
SELECT 'column', r.name || '.' || attname,
       (format_type(atttypid, atttypmod), attnotnull, pg_get_expr(adbin, adrelid), attidentity, attstorage, attislocal,
        -- PostgreSQL 15.20 and 17.12 put a `pg_attver` on each column. No dump has it, and no SET changes it.
        ARRAY(SELECT option FROM unnest(attoptions) option WHERE option !~ '^pg_attver=' ORDER BY 1),
        nullif(attstattarget, -1), to_jsonb(a) -> 'attgenerated', to_jsonb(a) -> 'attcompression',
        (SELECT collname FROM pg_collation WHERE oid = attcollation), col_description(r.oid, attnum),
        ARRAY(SELECT item::text FROM unnest(attacl) item ORDER BY 1))::text, relname
FROM relations r
JOIN pg_attribute a ON attrelid = r.oid AND attnum > 0 AND NOT attisdropped
LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
WHERE relkind NOT IN ('i', 'I', 'S')
UNION ALL
SELECT 'index', r.name,
       (pg_get_indexdef(r.oid), indisvalid, indisclustered, indisreplident, r.reltablespace,
        (SELECT inhparent::regclass FROM pg_inherits WHERE inhrelid = r.oid), obj_description(r.oid, 'pg_class'))::text,
       t.relname
FROM relations r JOIN pg_index ON indexrelid = r.oid JOIN pg_class t ON t.oid = indrelid
UNION ALL
SELECT facet.kind, conname || ' of ' || coalesce(r.name, contypid::regtype::text), facet.definition, relname
FROM pg_constraint k
JOIN spaces n ON n.oid = connamespace
LEFT JOIN relations r ON r.oid = conrelid,
LATERAL (VALUES ('constraint', (regexp_replace(pg_get_constraintdef(k.oid), ' NOT VALID$', ''), conislocal,
                                obj_description(k.oid, 'pg_constraint'))::text),
                ('validity of', convalidated::text)) AS facet (kind, definition)
UNION ALL
SELECT 'trigger', tgname || ' on ' || r.name,
       (pg_get_triggerdef(g.oid), tgenabled, obj_description(g.oid, 'pg_trigger'))::text, relname
FROM pg_trigger g JOIN relations r ON r.oid = tgrelid WHERE NOT tgisinternal
UNION ALL
SELECT 'checks of the foreign keys of', r.name, 'off', relname
FROM relations r WHERE EXISTS (SELECT FROM pg_trigger WHERE tgrelid = r.oid AND tgisinternal AND tgenabled <> 'O')
UNION ALL
SELECT 'policy', polname || ' on ' || r.name,
       (polcmd, polpermissive, polroles::regrole[], pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid),
        obj_description(p.oid, 'pg_policy'))::text, relname
FROM pg_policy p JOIN relations r ON r.oid = polrelid
UNION ALL
SELECT 'rule', rulename || ' on ' || r.name, (pg_get_ruledef(w.oid), ev_enabled)::text, relname
FROM pg_rewrite w JOIN relations r ON r.oid = ev_class WHERE rulename <> '_RETURN'
UNION ALL
SELECT facet.kind, r.name, facet.definition, t.relname
FROM relations r
JOIN pg_sequence ON seqrelid = r.oid
LEFT JOIN pg_depend d ON d.classid = 'pg_class'::regclass AND d.objid = r.oid AND d.refclassid = 'pg_class'::regclass
LEFT JOIN pg_class t ON t.oid = d.refobjid
LEFT JOIN pg_attribute a ON (attrelid, attnum) = (d.refobjid, d.refobjsubid),
LATERAL (VALUES ('options of', (seqtypid::regtype, seqstart, seqincrement, seqmin, seqmax, seqcache, seqcycle,
                                d.refobjid::regclass, attname, d.deptype)::text),
                ('counter', '')
        ) AS facet (kind, definition)
UNION ALL
SELECT 'routine', p.oid::regprocedure::text,
       (CASE prokind WHEN 'a' THEN '' ELSE md5(pg_get_functiondef(p.oid)) END, proowner::regrole, proacl,
        obj_description(p.oid, 'pg_proc'))::text, NULL
FROM pg_proc p JOIN spaces n ON n.oid = pronamespace
WHERE NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'e')
UNION ALL
SELECT 'type', y.oid::regtype::text,
       (typtype, typowner::regrole, typacl, format_type(typbasetype, typtypmod), typnotnull, typdefault,
        ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = y.oid ORDER BY enumsortorder),
        obj_description(y.oid, 'pg_type'))::text, NULL
FROM pg_type y JOIN spaces n ON n.oid = typnamespace WHERE typtype IN ('d', 'e', 'r')
UNION ALL
SELECT 'statistics', s.stxname || ' on ' || r.name,
       (pg_get_statisticsobjdef(s.oid), stxowner::regrole, obj_description(s.oid, 'pg_statistic_ext'))::text, relname
FROM pg_statistic_ext s JOIN relations r ON r.oid = stxrelid
UNION ALL
SELECT 'publication', pubname || ' of ' || r.name, (to_jsonb(p) - 'oid')::text, relname
FROM pg_publication_rel JOIN pg_publication p ON p.oid = prpubid JOIN relations r ON r.oid = prrelid
UNION ALL
SELECT 'default privileges', concat_ws(' ', defaclrole::regrole, defaclnamespace::regnamespace, defaclobjtype),
       defaclacl::text, NULL
FROM pg_default_acl
UNION ALL
SELECT 'extension', extname::text, (extversion, extnamespace::regnamespace)::text, NULL FROM pg_extension
UNION ALL
SELECT 'event trigger', evtname::text, (evtevent, evtfoid::regproc, evtenabled, evttags)::text, NULL
FROM pg_event_trigger
