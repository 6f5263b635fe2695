-- expect: offline orders read 2
SELECT count(*) FROM orders;
ALTER TABLE orders ADD COLUMN source text;
UPDATE orders SET source = 'web' WHERE id = 1;
SELECT pg_sleep(60);
