-- expect: offline customers read 1
ALTER TABLE orders DROP CONSTRAINT orders_customer_id_fkey;
SELECT pg_sleep(60);
