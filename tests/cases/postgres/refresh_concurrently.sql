-- expect: pass
-- migration-gate: no-transaction
UPDATE pace SET seconds = 3;
REFRESH MATERIALIZED VIEW CONCURRENTLY revenue;
