CREATE INDEX orders_total ON orders (total);
SELECT pg_sleep(60);
