-- expect: pass
-- warnings: deadlock
-- why: a write waits for the row while it holds the table, which the ALTER then wants
UPDATE customers SET note = 'merged' WHERE id = 17;
SELECT pg_sleep(0.8);
ALTER TABLE customers ADD COLUMN source text;
