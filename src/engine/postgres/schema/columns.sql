-- `b` is the type beneath a domain, and `e` that of an array's elements.
SELECT a.attrelid, a.attname, a.attnum, format_type(a.atttypid, a.atttypmod), coalesce(e.typname, b.typname),
    concat(b.typcategory, e.typcategory), greatest(a.atttypmod, t.typtypmod), a.attnotnull OR t.typnotnull,
    CASE WHEN a.attgenerated <> '' THEN 'generated'
         WHEN c.relkind = 'v' AND NOT pg_column_is_updatable(c.oid, a.attnum, true) THEN 'read-only'
         WHEN a.attidentity = 'a' THEN 'always' WHEN a.attidentity = 'd' THEN 'identity' END,
    pg_get_expr(d.adbin, d.adrelid), t.typdefault,
    CASE WHEN a.attcollation NOT IN (0, 100) THEN (SELECT collname FROM pg_collation WHERE oid = a.attcollation) END,
    CASE WHEN b.typtype = 'e' THEN (SELECT json_agg(enumlabel ORDER BY enumsortorder) FROM pg_enum
                                    WHERE enumtypid = b.oid) END,
    CASE WHEN :details THEN json_build_object(
        'sql', quote_ident(a.attname),
        'type_sql', format_type(a.atttypid, a.atttypmod) || coalesce((
            SELECT ' COLLATE ' || CASE WHEN pg_collation_is_visible(o.oid) THEN ''
                                       ELSE o.collnamespace::regnamespace::text || '.' END || quote_ident(o.collname)
            FROM pg_collation o WHERE o.oid = a.attcollation AND o.oid <> t.typcollation), ''),
        'type_id', a.atttypid,
        'is_required', a.attnotnull,
        'expression', pg_get_expr(d.adbin, d.adrelid),
        'identity', CASE a.attidentity WHEN 'a' THEN 'ALWAYS' WHEN 'd' THEN 'BY DEFAULT' END,
        'has_stored_default', a.atthasmissing,
        'comment', col_description(c.oid, a.attnum),
        'statistics', nullif(a.attstattarget, -1),
        -- `pg_attver` is the server's own.
        'options', (SELECT string_agg(option, ', ') FROM unnest(a.attoptions) option WHERE option !~ '^pg_attver='),
        'sequence', (
            SELECT json_build_object(
                'name', s.relname, 'sql', s.oid::regclass::text, 'type_sql', q.seqtypid::regtype::text,
                'options', format('START WITH %s INCREMENT BY %s MINVALUE %s MAXVALUE %s CACHE %s%s', q.seqstart,
                                  q.seqincrement, q.seqmin, q.seqmax, q.seqcache, CASE WHEN q.seqcycle THEN ' CYCLE' END))
            FROM pg_depend p JOIN pg_class s ON s.oid = p.objid JOIN pg_sequence q ON q.seqrelid = s.oid
            WHERE p.classid = 'pg_class'::regclass AND p.refclassid = 'pg_class'::regclass
              AND (p.refobjid, p.refobjsubid) = (c.oid, a.attnum)
            LIMIT 1)) END
FROM pg_attribute a JOIN pg_class c ON c.oid = a.attrelid JOIN pg_type t ON t.oid = a.atttypid
JOIN pg_type b ON b.oid = CASE WHEN t.typtype = 'd' THEN t.typbasetype ELSE t.oid END
LEFT JOIN pg_type e ON e.oid = b.typelem AND b.typcategory = 'A'
LEFT JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
WHERE a.attrelid IN :relations AND c.relkind <> 'S' AND a.attnum > 0 AND NOT a.attisdropped
ORDER BY a.attrelid, a.attnum
