-- Every object, with the relation that it is or belongs to, and a text for each aspect of it.
WITH relations AS (
    SELECT c.*, c.tableoid AS catalog FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f', 'S', 'c') AND :is_chosen
      -- An extension's tables too, since a migration may grant or index them.
      AND n.nspname !~ '^(pg_|information_schema$|_timescaledb_)'
), objects (catalog, id, part, relation, kind, name, definition, settings, validity, owner, acl) AS (
    SELECT catalog, r.oid, 0, coalesce(d.refobjid, r.oid),
        CASE WHEN relkind IN ('v', 'm') THEN 'View' WHEN relkind = 'S' THEN 'Sequence' WHEN relkind = 'c' THEN 'Type'
             ELSE 'Table' END,
        CASE WHEN d.refobjid IS NULL THEN '' ELSE relname::text END,
        (relkind, relpersistence, relrowsecurity, relforcerowsecurity, relreplident,
         ARRAY(SELECT unnest(reloptions) ORDER BY 1),
         pg_get_expr(relpartbound, r.oid), pg_get_partkeydef(r.oid), pg_get_viewdef(r.oid),
         ARRAY(SELECT inhparent::regclass FROM pg_inherits WHERE inhrelid = r.oid ORDER BY inhseqno),
         -- The checks of its foreign keys are off.
         EXISTS (SELECT FROM pg_trigger WHERE tgrelid = r.oid AND tgisinternal AND tgenabled <> 'O'),
         seqincrement, seqcycle, d.deptype,
         (SELECT attname FROM pg_attribute WHERE (attrelid, attnum) = (d.refobjid, d.refobjsubid)))::text,
        (relam, reltablespace, relispopulated, seqtypid::regtype, seqstart, seqmin, seqmax, seqcache)::text,
        NULL::bool, relowner, coalesce(relacl, acldefault(CASE relkind WHEN 'S' THEN 's' ELSE 'r' END::"char", relowner))
    FROM relations r LEFT JOIN pg_sequence ON seqrelid = r.oid
    LEFT JOIN pg_depend d ON relkind = 'S' AND (d.classid, d.objid, d.refclassid) = (catalog, r.oid, catalog)
    UNION ALL
    SELECT catalog, r.oid, attnum, r.oid, 'Column', attname,
        (format_type(atttypid, atttypmod), attnotnull, pg_get_expr(adbin, adrelid), attidentity, attgenerated,
         (SELECT collname FROM pg_collation WHERE oid = attcollation))::text,
        -- PostgreSQL 15.20 and 17.12 put a `pg_attver` on each column. No dump has it, and no SET changes it.
        (attstorage, attislocal, ARRAY(SELECT option FROM unnest(attoptions) option WHERE option !~ '^pg_attver=' ORDER BY 1),
         nullif(attstattarget, -1), to_jsonb(a) -> 'attcompression')::text,
        NULL, NULL, attacl
    FROM relations r JOIN pg_attribute a ON attrelid = r.oid AND attnum > 0 AND NOT attisdropped AND relkind <> 'S'
    LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    UNION ALL
    SELECT catalog, x.oid, 0, r.oid, 'Index', x.relname,
        (pg_get_indexdef(x.oid), indisvalid, indisreplident,
         (SELECT inhparent::regclass FROM pg_inherits WHERE inhrelid = x.oid))::text,
        (indisclustered, x.reltablespace)::text, NULL, NULL, NULL
    FROM relations r JOIN pg_index ON indrelid = r.oid JOIN pg_class x ON x.oid = indexrelid
    UNION ALL
    SELECT k.tableoid, k.oid, 0, nullif(conrelid, 0),
        CASE contype WHEN 'f' THEN 'ForeignKey' WHEN 'n' THEN 'NotNull' WHEN 'p' THEN 'Key' WHEN 'u' THEN 'Key'
                     ELSE 'Constraint' END,
        concat_ws('.', nullif(contypid, 0)::regtype, conname),
        regexp_replace(pg_get_constraintdef(k.oid), ' NOT VALID$', ''), conislocal::text, convalidated, NULL, NULL
    FROM pg_constraint k WHERE conrelid IN (SELECT oid FROM relations) OR contypid >= 16384
    UNION ALL
    SELECT g.tableoid, g.oid, 0, r.oid, 'Trigger', tgname, (pg_get_triggerdef(g.oid), tgenabled)::text,
        NULL, NULL, NULL, NULL
    FROM pg_trigger g JOIN relations r ON r.oid = tgrelid WHERE NOT tgisinternal
    UNION ALL
    SELECT p.tableoid, p.oid, 0, r.oid, 'Policy', polname,
        (polcmd, polpermissive, polroles::regrole[], pg_get_expr(polqual, polrelid),
         pg_get_expr(polwithcheck, polrelid))::text, NULL, NULL, NULL, NULL
    FROM pg_policy p JOIN relations r ON r.oid = polrelid
    UNION ALL
    SELECT w.tableoid, w.oid, 0, r.oid, 'Rule', rulename, (pg_get_ruledef(w.oid), ev_enabled)::text, NULL, NULL, NULL, NULL
    FROM pg_rewrite w JOIN relations r ON r.oid = ev_class WHERE rulename <> '_RETURN'
    UNION ALL
    SELECT s.tableoid, s.oid, 0, r.oid, 'Statistics', stxname, pg_get_statisticsobjdef(s.oid), NULL, NULL, stxowner, NULL
    FROM pg_statistic_ext s JOIN relations r ON r.oid = stxrelid
    UNION ALL
    SELECT p.tableoid, p.oid, 0, r.oid, 'Publication', pubname, (to_jsonb(p) - 'oid' - 'pubowner')::text,
        NULL, NULL, pubowner, NULL
    FROM pg_publication_rel JOIN pg_publication p ON p.oid = prpubid JOIN relations r ON r.oid = prrelid
    UNION ALL
    SELECT p.tableoid, p.oid, 0, NULL, CASE prokind WHEN 'p' THEN 'Procedure' ELSE 'Function' END,
        format('%s.%s(%s)', n.nspname, proname, oidvectortypes(proargtypes)),
        CASE prokind WHEN 'a' THEN '' ELSE pg_get_functiondef(p.oid) END,
        NULL, NULL, proowner, coalesce(proacl, acldefault('f', proowner))
    FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace WHERE :is_users_routine
    UNION ALL
    SELECT t.tableoid, t.oid, 0, NULL, 'Type', n.nspname || '.' || typname,
        (typtype, format_type(typbasetype, typtypmod), typnotnull, typdefault,
         ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder))::text,
        NULL, NULL, typowner, coalesce(typacl, acldefault('T', typowner))
    FROM pg_type t JOIN pg_namespace n ON n.oid = typnamespace WHERE typtype IN ('d', 'e', 'r') AND :is_users_type
    UNION ALL
    SELECT n.tableoid, n.oid, 0, NULL, 'Schema', nspname, '', NULL, NULL, nspowner,
        coalesce(nspacl, acldefault('n', nspowner))
    FROM pg_namespace n WHERE nspname !~ '^(pg_|information_schema$)'
    UNION ALL
    SELECT tableoid, oid, 0, NULL, 'DefaultPrivileges',
        concat_ws(' ', defaclrole::regrole, nullif(defaclnamespace, 0)::regnamespace, defaclobjtype), '',
        NULL, NULL, defaclrole, defaclacl
    FROM pg_default_acl
    UNION ALL
    SELECT tableoid, oid, 0, NULL, 'Extension', extname, (extversion, extnamespace::regnamespace)::text,
        NULL, NULL, NULL, NULL
    FROM pg_extension
    UNION ALL
    SELECT tableoid, oid, 0, NULL, 'EventTrigger', evtname, (evtevent, evtfoid::regproc, evtenabled, evttags)::text,
        NULL, NULL, NULL, NULL
    FROM pg_event_trigger
)
SELECT n.nspname, c.relname, kind, name,
    CASE WHEN kind = 'Sequence' THEN
        CASE WHEN has_sequence_privilege(id, 'SELECT') AND has_schema_privilege(n.oid, 'USAGE') THEN id::regclass END END,
    json_strip_nulls(json_build_object(
        'Definition', definition, 'Settings', settings, 'Validity', validity::text, 'Owner', owner::regrole,
        'Comment', description,
        -- What the owner may do stays the same under another owner.
        'Grants', CASE WHEN cardinality(acl) > 0 THEN (
            SELECT string_agg(given, ' ' ORDER BY given)
            FROM aclexplode(acl),
                concat_ws(':', CASE WHEN grantee IS DISTINCT FROM owner THEN grantee::regrole END, privilege_type,
                          is_grantable, CASE WHEN grantor IS DISTINCT FROM owner THEN grantor::regrole END) AS given) END))
FROM objects LEFT JOIN pg_class c ON c.oid = relation LEFT JOIN pg_namespace n ON n.oid = c.relnamespace
LEFT JOIN pg_description ON (classoid, objoid, objsubid) = (catalog, id, part)
