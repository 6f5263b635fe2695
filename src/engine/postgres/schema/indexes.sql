SELECT i.indrelid AS owner, c.relname AS name, m.amname AS method, i.indisunique AS is_unique,
    i.indisprimary AS is_primary, NOT i.indimmediate AS is_deferrable, i.indisvalid AS is_usable,
    pg_get_expr(i.indpred, i.indrelid) AS predicate,
    ARRAY(SELECT CASE WHEN i.indkey[k - 1] = 0 THEN json_build_object('Expression', pg_get_indexdef(c.oid, k, false))
                      ELSE json_build_object('Column', (SELECT attname FROM pg_attribute
                                                        WHERE attrelid = i.indrelid AND attnum = i.indkey[k - 1])) END
          FROM generate_series(1, i.indnkeyatts) k ORDER BY k) AS keys,
    ARRAY(SELECT attname FROM pg_attribute
          WHERE attrelid = i.indrelid AND attnum > 0
            AND (attnum = ANY ((i.indkey::int2[])[0:i.indnkeyatts - 1])
                 OR i.indexprs::text LIKE '%:varattno ' || attnum || ' %')
          ORDER BY coalesce(array_position(i.indkey::int2[], attnum), array_position(i.indkey::int2[], 0::int2)), attnum
    ) AS columns,
    ARRAY(SELECT format(CASE WHEN i.indkey[k - 1] = 0 THEN '(%s)' ELSE '%s' END, pg_get_indexdef(c.oid, k, false))
          FROM generate_series(1, i.indnkeyatts) k WHERE i.indisunique ORDER BY k) AS parts,
    CASE WHEN NOT :details THEN '{}' ELSE json_build_object(
        'id', c.oid,
        'sql', c.oid::regclass::text,
        'bare_sql', quote_ident(c.relname),
        'definition', pg_get_indexdef(c.oid),
        'is_clustered', i.indisclustered,
        'is_replica_identity', i.indisreplident,
        'comment', obj_description(c.oid, 'pg_class'),
        'columns', ARRAY(
            SELECT attname FROM pg_attribute
            WHERE attrelid = i.indrelid AND (attnum = ANY (i.indkey) OR EXISTS (
                SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid
                                        AND (refobjid, refobjsubid) = (attrelid, attnum))))) END AS details
FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid JOIN pg_am m ON m.oid = c.relam
WHERE i.indrelid IN :relations
ORDER BY NOT i.indisprimary, c.relname
