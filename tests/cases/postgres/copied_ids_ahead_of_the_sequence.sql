-- expect: offline orders write 1
-- why: the next insert draws 5001, and waits
INSERT INTO orders (id, customer_id, total) SELECT 5000 + n, 7, 1 FROM generate_series(1, 20) n;
SELECT pg_sleep(60);
SELECT setval('orders_id_seq', 5020);
