-- expect: offline customers write 1
-- why: a delete of any customer waits
INSERT INTO orders (customer_id, total) SELECT id, 0 FROM customers;
SELECT pg_sleep(60);
