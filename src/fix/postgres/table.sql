-- All that a rewrite needs to know of the table `target`, or of the one that has the index `target`. Fields that end in
-- `sql`, and `table`, are quoted for the session's search path.
, own AS (
    SELECT c.* FROM pg_class c, target
    WHERE c.oid = coalesce((SELECT indrelid FROM pg_index WHERE indexrelid = target.oid), target.oid)
), tree AS (
    SELECT oid FROM own
    UNION SELECT i.inhrelid FROM pg_inherits i JOIN tree ON i.inhparent = tree.oid
)
SELECT json_build_object(
    'oid', t.oid::bigint,
    'schema', n.nspname,
    'name', t.relname,
    'bare_sql', quote_ident(t.relname),
    'sql', t.oid::regclass::text,
    'prefix', CASE WHEN n.nspname = current_schema() THEN '' ELSE quote_ident(n.nspname) || '.' END,
    'is_partitioned', t.relkind = 'p',
    'has_relatives', EXISTS (SELECT FROM pg_inherits WHERE t.oid IN (inhrelid, inhparent)),
    'has_row_security', t.relrowsecurity,
    'hides_rows', row_security_active(t.oid),
    'publication', (SELECT min(pubname::text) FROM pg_publication_tables
                    JOIN pg_namespace s ON s.nspname = schemaname
                    JOIN pg_class c ON (c.relnamespace, c.relname) = (s.oid, tablename) WHERE c.oid IN (TABLE tree)),
    'rule', (SELECT min(quote_ident(rulename)) FROM pg_rewrite WHERE ev_class = t.oid AND ev_type = '2'),
    'routines', ARRAY(
        SELECT json_build_object('sql', p.oid::regproc::text, 'source', prosrc, 'is_own_trigger', is_own_trigger,
                                 'returns_its_rows', prorettype = t.reltype)
        FROM pg_proc p JOIN pg_language l ON l.oid = prolang,
             coalesce(p.oid IN (SELECT tgfoid FROM pg_trigger WHERE tgrelid IN (TABLE tree))) AS is_own_trigger
        WHERE lanname NOT IN ('c', 'internal') AND prosrc <> ''
          AND pronamespace NOT IN ('pg_catalog'::regnamespace, 'information_schema'::regnamespace)
          AND (is_own_trigger OR prorettype = t.reltype OR strpos(lower(prosrc), lower(t.relname)) > 0)
        ORDER BY p.oid),
    'files', (SELECT string_agg(relfilenode::text, ' ' ORDER BY oid) FROM pg_class WHERE oid IN (TABLE tree)),
    'rows', (SELECT coalesce(sum(greatest(reltuples, 0)), 0)::bigint FROM pg_class
             WHERE oid IN (TABLE tree) AND relkind <> 'p'),
    'pages', (SELECT coalesce(sum(pg_relation_size(oid)), 0)::bigint FROM tree) / current_setting('block_size')::int,
    'stored_in', ARRAY(SELECT json_build_object('schema', s.nspname, 'table', c.relname)
                       FROM pg_class c JOIN pg_namespace s ON s.oid = c.relnamespace WHERE c.oid IN (TABLE tree)),
    'partitions', ARRAY(SELECT oid::regclass::text FROM pg_class
                        WHERE t.relkind = 'p' AND oid IN (TABLE tree) AND relkind <> 'p' ORDER BY oid),
    'triggers', ARRAY(
        SELECT json_build_object('name', tgname, 'sql', quote_ident(tgname), 'table', tgrelid::regclass::text,
                                 'mode', CASE tgenabled WHEN 'A' THEN 'ALWAYS ' WHEN 'R' THEN 'REPLICA ' ELSE '' END,
                                 'fires_on_any_update', tgtype & 16 <> 0 AND tgenabled <> 'D' AND tgattr::text = '',
                                 'columns', ARRAY(SELECT attname FROM pg_attribute
                                                  WHERE attrelid = tgrelid AND attnum = ANY (tgattr)))
        FROM pg_trigger g
        WHERE tgrelid IN (TABLE tree) AND NOT tgisinternal
          AND (tgrelid = t.oid OR coalesce(to_jsonb(g) ->> 'tgparentid', '0') = '0')
        ORDER BY tgname),
    'columns', ARRAY(
        SELECT json_build_object(
            'name', a.attname,
            'sql', quote_ident(a.attname),
            'type_sql', format_type(a.atttypid, a.atttypmod) || CASE a.attcollation WHEN y.typcollation THEN '' ELSE (
                SELECT ' COLLATE ' || CASE WHEN pg_collation_is_visible(o.oid) THEN ''
                                           ELSE o.collnamespace::regnamespace::text || '.' END
                                   || quote_ident(o.collname)
                FROM pg_collation o WHERE o.oid = a.attcollation) END,
            'is_required', a.attnotnull,
            'default', pg_get_expr(d.adbin, d.adrelid),
            'identity', CASE a.attidentity WHEN 'a' THEN 'ALWAYS' WHEN 'd' THEN 'BY DEFAULT' END,
            'is_generated', coalesce(to_jsonb(a) ->> 'attgenerated', '') <> '',
            'has_stored_default', a.atthasmissing,
            'comment', col_description(t.oid, a.attnum),
            'statistics', nullif(a.attstattarget, -1),
            -- `pg_attver` is the server's own.
            'options', (SELECT string_agg(option, ', ') FROM unnest(a.attoptions) option WHERE option !~ '^pg_attver='),
            'is_of_a_domain', y.typtype = 'd',
            'any_value', CASE
                WHEN y.typname = 'uuid' THEN 'md5(random()::text)::uuid'
                WHEN y.typcategory = 'E' THEN (SELECT quote_literal(min(enumlabel::text)) FROM pg_enum
                                               WHERE enumtypid = y.oid)
                WHEN y.typcategory = 'S' OR y.typname = 'bytea' THEN quote_literal('')
                WHEN y.typcategory IN ('N', 'B', 'T') OR y.typname IN ('json', 'jsonb') THEN quote_literal('0')
                WHEN y.typcategory = 'D' THEN quote_literal('2000-01-01 00:00')
                WHEN y.typcategory = 'I' THEN quote_literal('::')
                WHEN y.typcategory = 'A' THEN quote_literal('{}') END,
            'sequence', (
                SELECT json_build_object(
                    'name', s.relname,
                    'sql', s.oid::regclass::text,
                    'type_sql', q.seqtypid::regtype::text,
                    'options', format('START WITH %s INCREMENT BY %s MINVALUE %s MAXVALUE %s CACHE %s%s', q.seqstart,
                                      q.seqincrement, q.seqmin, q.seqmax, q.seqcache,
                                      CASE WHEN q.seqcycle THEN ' CYCLE' END))
                FROM pg_depend p JOIN pg_class s ON s.oid = p.objid JOIN pg_sequence q ON q.seqrelid = s.oid
                WHERE p.classid = 'pg_class'::regclass AND p.refclassid = 'pg_class'::regclass
                  AND (p.refobjid, p.refobjsubid) = (t.oid, a.attnum)
                LIMIT 1))
        FROM pg_attribute a
        JOIN pg_type y ON y.oid = a.atttypid
        LEFT JOIN pg_attrdef d ON (d.adrelid, d.adnum) = (a.attrelid, a.attnum)
        WHERE a.attrelid = t.oid AND a.attnum > 0 AND NOT a.attisdropped
        ORDER BY a.attnum),
    'indexes', ARRAY(
        SELECT json_build_object(
            'oid', c.oid::bigint,
            'name', c.relname,
            'bare_sql', quote_ident(c.relname),
            'sql', c.oid::regclass::text,
            'table', i.indrelid::regclass::text,
            'has_storage', c.relkind = 'i',
            'definition', pg_get_indexdef(c.oid),
            'fingerprint', :index_fingerprint,
            'has_expressions', i.indexprs IS NOT NULL,
            'first_column', (SELECT attname FROM pg_attribute WHERE (attrelid, attnum) = (i.indrelid, i.indkey[0])),
            'is_unique', i.indisunique,
            'is_primary', i.indisprimary,
            'is_clustered', i.indisclustered,
            'is_replica_identity', i.indisreplident,
            'comment', obj_description(c.oid, 'pg_class'),
            'columns', ARRAY(
                SELECT a.attname FROM pg_attribute a
                WHERE a.attrelid = i.indrelid AND (a.attnum = ANY (i.indkey) OR EXISTS (
                    SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid
                                            AND (refobjid, refobjsubid) = (a.attrelid, a.attnum)))),
            'key', ARRAY(
                SELECT a.attname FROM generate_series(0, i.indnkeyatts - 1) place
                JOIN pg_attribute a ON (a.attrelid, a.attnum) = (i.indrelid, i.indkey[place])
                WHERE i.indisunique AND i.indisvalid AND i.indpred IS NULL AND i.indexprs IS NULL
                ORDER BY place))
        FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid
        WHERE i.indrelid IN (TABLE tree)
        ORDER BY NOT i.indisprimary, c.oid),
    'constraints', ARRAY(
        SELECT json_build_object(
            'oid', k.oid::bigint,
            'name', k.conname,
            'sql', quote_ident(k.conname),
            'table', k.conrelid::regclass::text,
            'kind', k.contype,
            'definition', pg_get_constraintdef(k.oid),
            'is_to_itself', k.confrelid = k.conrelid,
            'is_valid', k.convalidated,
            'index', k.conindid::bigint,
            'timing', CASE WHEN k.condeferred THEN ' DEFERRABLE INITIALLY DEFERRED'
                           WHEN k.condeferrable THEN ' DEFERRABLE' ELSE '' END,
            'comment', obj_description(k.oid, 'pg_constraint'),
            'columns', ARRAY(
                SELECT attname FROM pg_attribute
                WHERE attrelid = t.oid AND ((k.conrelid = t.oid AND attnum = ANY (k.conkey))
                                         OR (k.confrelid = t.oid AND attnum = ANY (k.confkey)))))
        FROM pg_constraint k
        WHERE (t.oid IN (k.conrelid, k.confrelid) AND k.conparentid = 0)
           OR (k.conrelid IN (TABLE tree) AND k.conrelid <> t.oid AND k.contype IN ('p', 'u'))
        ORDER BY k.oid),
    'statistics', ARRAY(
        SELECT json_build_object(
            'definition', pg_get_statisticsobjdef(s.oid),
            'columns', ARRAY(
                SELECT a.attname FROM pg_depend p JOIN pg_attribute a ON (a.attrelid, a.attnum) = (t.oid, p.refobjsubid)
                WHERE p.classid = 'pg_statistic_ext'::regclass AND p.objid = s.oid AND p.refobjid = t.oid))
        FROM pg_statistic_ext s WHERE s.stxrelid = t.oid ORDER BY s.oid))
FROM own t JOIN pg_namespace n ON n.oid = t.relnamespace
