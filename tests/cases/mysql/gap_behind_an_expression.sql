-- expect: offline orders write 2
BEGIN;
UPDATE orders SET customer_id = 1 WHERE total > UNIX_TIMESTAMP();
DO SLEEP(60);
