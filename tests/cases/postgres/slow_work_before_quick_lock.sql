-- expect: pass
SELECT pg_sleep(3);
ALTER TABLE orders ADD COLUMN source text;
