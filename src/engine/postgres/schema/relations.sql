-- A sequence that fills a column is read with that column.
WITH RECURSIVE :application_roles, link (built, source) AS (
    SELECT inhparent, inhrelid FROM pg_inherits
    UNION
    SELECT r.ev_class, d.refobjid FROM pg_rewrite r JOIN pg_class v ON v.oid = r.ev_class AND v.relkind = 'v'
    JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid AND d.refclassid = 'pg_class'::regclass
    WHERE r.ev_class >= 16384
), remote (oid) AS (
    SELECT oid FROM pg_class WHERE relkind = 'f'
    UNION SELECT built FROM link JOIN remote ON remote.oid = source
)
SELECT c.relispartition AS owner, c.oid AS id, json_build_object('schema', n.nspname, 'table', c.relname) AS name,
    CASE WHEN c.oid IN (TABLE remote) THEN 'Remote' WHEN c.relkind = 'v' THEN 'View'
         WHEN c.relkind = 'm' THEN 'MaterializedView' WHEN c.relkind = 'S' THEN 'Sequence' ELSE 'Table' END AS kind,
    c.relhasrules AS has_triggers,
    ARRAY(SELECT conname FROM pg_constraint WHERE conrelid = c.oid) AS constraints,
    ARRAY(SELECT pg_get_expr(conbin, conrelid) FROM pg_constraint
          WHERE conrelid = c.oid AND contype = 'c' AND NOT convalidated) AS unproven_checks,
    CASE WHEN c.relkind = 'v' THEN pg_get_viewdef(c.oid) ELSE '' END AS code,
    ARRAY(SELECT json_build_object('schema', s.nspname, 'table', p.relname)
          FROM pg_class p JOIN pg_namespace s ON s.oid = p.relnamespace
          WHERE c.relkind = 'v' AND p.oid <> c.oid AND p.oid IN (
              SELECT d.refobjid FROM pg_rewrite r JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid
              WHERE r.ev_class = c.oid AND d.refclassid = 'pg_class'::regclass)
          ORDER BY s.nspname, p.relname) AS sources,
    ARRAY(SELECT json_build_object('schema', s.nspname, 'table', p.relname)
          FROM pg_class p JOIN pg_namespace s ON s.oid = p.relnamespace
          WHERE c.relkind = 'p' AND p.oid = ANY (ARRAY(SELECT relid::oid FROM pg_partition_tree(c.oid) WHERE level > 0))
          ORDER BY s.nspname, p.relname) AS partitions,
    ARRAY(SELECT attname FROM pg_partitioned_table JOIN pg_attribute ON attrelid = partrelid AND attnum > 0
          WHERE partrelid = c.oid AND (attnum = ANY (partattrs) OR partexprs::text LIKE '%:varattno ' || attnum || ' %')
          ORDER BY attnum) AS partition_key,
    ARRAY(SELECT json_build_object('schema', s.nspname, 'table', p.relname)
          FROM pg_inherits JOIN pg_class p ON p.oid = inhparent JOIN pg_namespace s ON s.oid = p.relnamespace
          WHERE inhrelid = c.oid ORDER BY inhseqno) AS parents,
    CASE WHEN c.relpersistence = 'u' THEN 'UNLOGGED' END AS unsafe_storage,
    pg_table_is_visible(c.oid) AS is_on_search_path,
    ARRAY(SELECT rolname FROM application_role r
          WHERE has_table_privilege(r.oid, c.oid, 'SELECT, INSERT, UPDATE, DELETE')
             OR has_any_column_privilege(r.oid, c.oid, 'SELECT, INSERT, UPDATE')
          ORDER BY 1) AS roles,
    EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND attacl IS NOT NULL) AS has_column_grants,
    CASE WHEN NOT :details THEN '{}' ELSE json_build_object(
        'sql', c.oid::regclass::text,
        'bare_sql', quote_ident(c.relname),
        'prefix', CASE WHEN n.nspname = current_schema() THEN '' ELSE quote_ident(n.nspname) || '.' END,
        'is_partitioned', c.relkind = 'p',
        'partition_bound', pg_get_expr(c.relpartbound, c.oid),
        'partition_condition', pg_get_partition_constraintdef(c.oid),
        'hides_rows', row_security_active(c.oid),
        'rows', greatest(c.reltuples, 0)::int8,
        'pages', coalesce(pg_relation_size(c.oid), 0) / current_setting('block_size')::int,
        'constraints', ARRAY(
            SELECT json_build_object(
                'id', k.oid, 'name', conname, 'sql', quote_ident(conname), 'kind', contype,
                'definition', pg_get_constraintdef(k.oid),
                'condition', pg_get_expr(conbin, conrelid),
                'is_valid', convalidated,
                'is_inherited', coninhcount > 0 OR conparentid <> 0,
                'index', conindid,
                'timing', CASE WHEN condeferred THEN ' DEFERRABLE INITIALLY DEFERRED'
                               WHEN condeferrable THEN ' DEFERRABLE' ELSE '' END,
                'comment', obj_description(k.oid, 'pg_constraint'),
                'columns', ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = c.oid AND attnum = ANY (conkey)))
            FROM pg_constraint k WHERE conrelid = c.oid ORDER BY k.oid),
        'statistics', ARRAY(
            SELECT json_build_object(
                'definition', pg_get_statisticsobjdef(s.oid),
                'columns', ARRAY(
                    SELECT attname FROM pg_depend p JOIN pg_attribute ON (attrelid, attnum) = (c.oid, p.refobjsubid)
                    WHERE p.classid = 'pg_statistic_ext'::regclass AND p.objid = s.oid AND p.refobjid = c.oid))
            FROM pg_statistic_ext s WHERE s.stxrelid = c.oid ORDER BY s.oid)) END AS details
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f', 'S') AND (:details OR NOT c.relispartition)
  AND :is_users_relation AND :is_chosen
  AND (c.relkind <> 'S' OR c.oid NOT IN (
      SELECT objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND deptype IN ('a', 'i')
      UNION SELECT refobjid FROM pg_depend WHERE classid = 'pg_attrdef'::regclass))
