-- expect: offline customers write 2
-- why: MariaDB takes no metadata lock on the parent
BEGIN;
INSERT INTO orders (customer_id, total) VALUES (1717, 0);
DO SLEEP(60);
