-- A dump of one database does not say who owns the database, and one without grants does not say who may use a schema.
-- The tables' owner gets those rights, so that a gap of the clone is not held against a rewrite.
DO $$
DECLARE
    _owner text := pg_catalog.current_setting('migration_gate.owner');
    _is_unowned boolean := (
        SELECT rolsuper OR rolname = 'postgres' FROM pg_catalog.pg_database JOIN pg_catalog.pg_roles r ON r.oid = datdba
        WHERE datname = current_database());
    _schema name;
BEGIN
    IF _is_unowned THEN
        EXECUTE format('GRANT CREATE, TEMPORARY ON DATABASE %I TO %I', current_database(), _owner);
    END IF;
    FOR _schema IN
        SELECT nspname FROM pg_catalog.pg_namespace n
        WHERE (nspname = 'public' AND _is_unowned AND NOT has_schema_privilege(_owner, n.oid, 'CREATE'))
           OR (NOT has_schema_privilege(_owner, n.oid, 'USAGE') AND nspname !~ '^pg_' AND EXISTS (
                   SELECT FROM pg_catalog.pg_class JOIN pg_catalog.pg_roles r ON r.oid = relowner
                   WHERE relnamespace = n.oid AND rolname = _owner))
    LOOP
        EXECUTE format('GRANT USAGE, CREATE ON SCHEMA %I TO %I', _schema, _owner);
    END LOOP;
END $$
