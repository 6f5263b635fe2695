-- expect: offline large_orders read 1
CREATE OR REPLACE VIEW large_orders AS SELECT * FROM orders WHERE total > 200;
SELECT pg_sleep(60);
