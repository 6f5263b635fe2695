WITH :application_roles
SELECT p.oid AS owner, json_build_object('schema', n.nspname, 'table', p.proname) AS name,
    p.prokind = 'p' AS is_procedure, p.pronargdefaults AS optional,
    -- The others only the server calls.
    p.prokind IN ('f', 'p', 'a')
        AND p.prorettype NOT IN ('trigger'::regtype, 'event_trigger'::regtype, 'internal'::regtype)
        AND NOT p.proargtypes::oid[] && ARRAY['internal'::regtype, 'cstring'::regtype]::oid[]
        AND p.oid NOT IN (SELECT objid FROM pg_depend WHERE classid = 'pg_proc'::regclass AND deptype = 'i')
        AS is_callable,
    ARRAY(SELECT json_build_object(
              'name', coalesce(p.proargnames[k], ''), 'type_name', format_type(t, NULL),
              'mode', CASE p.proargmodes[k] WHEN 'v' THEN 'Variadic' WHEN 'o' THEN 'Out' ELSE 'In' END)
          FROM unnest(coalesce(p.proallargtypes, p.proargtypes::oid[])) WITH ORDINALITY u (t, k)
          WHERE p.prokind = 'p' OR coalesce(p.proargmodes[k], 'i') IN ('i', 'b', 'v') ORDER BY k) AS parameters,
    ARRAY(SELECT name FROM unnest(p.proargnames, p.proargmodes) WITH ORDINALITY u (name, mode, k)
          WHERE mode IN ('o', 'b', 't') AND name <> '' ORDER BY k) AS results,
    CASE WHEN NOT coalesce(p.proargmodes && '{o,b,t}', false) THEN pg_get_function_result(p.oid) END AS result_type,
    CASE WHEN p.prokind <> 'a' AND l.lanname IN ('sql', 'plpgsql')
         THEN coalesce(nullif(p.prosrc, ''), pg_get_functiondef(p.oid)) END AS code,
    CASE WHEN :details AND l.lanname NOT IN ('sql', 'plpgsql', 'c', 'internal') THEN p.prosrc END AS other_code,
    p.prosrc = '' AS has_heading,
    ARRAY(SELECT rolname FROM application_role r WHERE has_function_privilege(r.oid, p.oid, 'EXECUTE') ORDER BY 1) AS roles
FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace JOIN pg_language l ON l.oid = p.prolang
WHERE :is_users_routine
ORDER BY n.nspname, p.proname, p.oid
