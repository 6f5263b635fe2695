SELECT * FROM (
    SELECT t.tgrelid, 'Trigger', t.tgname::text, p.proname::text, t.tgenabled IN ('O', 'A'),
        concat_ws(' ', CASE WHEN t.tgtype & 4 > 0 THEN 'insert' END, CASE WHEN t.tgtype & 8 > 0 THEN 'delete' END,
            CASE WHEN t.tgtype & 16 > 0 THEN 'update' END, CASE WHEN t.tgtype & 32 > 0 THEN 'truncate' END),
        p.prosrc,
        CASE WHEN NOT :details THEN '{}' ELSE json_build_object(
            'sql', quote_ident(t.tgname),
            'mode', CASE t.tgenabled WHEN 'A' THEN 'ALWAYS' WHEN 'R' THEN 'REPLICA' WHEN 'D' THEN 'DISABLED' END,
            'columns', ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = t.tgrelid AND attnum = ANY (t.tgattr)),
            -- Version 12 has no such column.
            'is_inherited', coalesce(to_jsonb(t) ->> 'tgparentid', '0') <> '0') END
    FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid WHERE NOT t.tgisinternal
    UNION ALL
    SELECT ev_class, 'Rule', rulename, '', ev_enabled IN ('O', 'A'),
        CASE ev_type WHEN '2' THEN 'update' WHEN '3' THEN 'insert' ELSE 'delete' END,
        substring(pg_get_ruledef(oid) FROM '\sDO\s.*'), '{}'
    FROM pg_rewrite WHERE ev_class >= 16384 AND rulename <> '_RETURN'
    UNION ALL
    SELECT owner, kind, name, definition, true, '', '', '{}' FROM (
        SELECT conrelid, 'Constraint', conname::text, replace(pg_get_constraintdef(oid), ' NOT VALID', '')
        FROM pg_constraint WHERE conrelid IN :relations AND contype IN ('c', 'x')
        UNION ALL
        SELECT polrelid, 'Policy', polname, concat_ws(' ', polcmd, polroles::regrole[], pg_get_expr(polqual, polrelid),
                                                      pg_get_expr(polwithcheck, polrelid))
        FROM pg_policy WHERE polrelid IN :relations
        UNION ALL
        SELECT oid, 'RowSecurity', '', '' FROM pg_class WHERE relrowsecurity
        UNION ALL
        SELECT oid, 'ReplicaIdentity', '', '' FROM pg_class
        WHERE relreplident = 'f' OR oid IN (SELECT indrelid FROM pg_index WHERE indisreplident AND NOT indisprimary)
        UNION ALL
        SELECT c.oid, CASE option_name WHEN 'security_invoker' THEN 'InvokerRights' ELSE 'ViewOption' END,
            replace(option_name, 'check_option', 'CHECK OPTION'), ''
        FROM pg_class c, pg_options_to_table(c.reloptions)
        WHERE c.oid >= 16384 AND c.relkind = 'v' AND option_value !~* '^(f|n|of|0)'
        UNION ALL
        SELECT DISTINCT owner, 'Publication', p.pubname, ''
        FROM pg_publication p, pg_get_publication_tables(p.pubname::text) t,
            unnest(ARRAY[t.relid, pg_partition_root(t.relid)::oid]) AS owner
    ) AS plain (owner, kind, name, definition)
) AS attached (owner, kind, name, definition, is_enabled, events, code, details)
WHERE owner IN :relations
ORDER BY owner, kind, name
