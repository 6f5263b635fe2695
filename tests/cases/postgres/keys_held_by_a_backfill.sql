-- expect: offline customers write 1
INSERT INTO customers (email, name) SELECT 'buyer' || id || '@example.com', 'Buyer' FROM orders;
SELECT pg_sleep(60);
