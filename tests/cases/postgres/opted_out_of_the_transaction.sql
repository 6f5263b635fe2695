-- expect: pass
-- migration-gate: no-transaction
ALTER TABLE orders ADD COLUMN source text;
SELECT pg_sleep(3);
