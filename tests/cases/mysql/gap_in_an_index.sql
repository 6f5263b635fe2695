-- expect: offline orders write 2
BEGIN;
UPDATE orders SET customer_id = 1 WHERE total = 2005;
DO SLEEP(60);
