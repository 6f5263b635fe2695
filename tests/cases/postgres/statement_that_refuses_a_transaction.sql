-- expect: pass
ALTER TABLE orders ADD COLUMN source text;
SELECT pg_sleep(3);
CREATE UNIQUE INDEX CONCURRENTLY ON orders (total);
