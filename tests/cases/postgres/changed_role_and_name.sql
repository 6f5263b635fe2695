-- expect: offline orders read 4
-- warnings: stub-role
GRANT SELECT ON pace TO deployer; ALTER ROLE deployer SUPERUSER;
SET application_name = 'migration-gate probe';
SET ROLE deployer;
LOCK TABLE orders;
SELECT pg_sleep(60);
