-- expect: pass
SELECT setval('orders_id_seq', 5020);
INSERT INTO orders (id, customer_id, total) SELECT 5000 + n, 7, 1 FROM generate_series(1, 20) n;
INSERT INTO orders (customer_id, total) SELECT 7, 1 FROM generate_series(1, 25) n WHERE pg_sleep(0.1 + n * 0) IS NOT NULL;
