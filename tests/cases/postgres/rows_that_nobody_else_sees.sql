-- expect: pass
-- warnings: unprobed-table?
-- why: its own new rows, a foreign key's check, and no row at all
INSERT INTO orders (id, customer_id, total) VALUES (-9, 7, 1);
UPDATE orders SET total = 2 WHERE id = -9;
DELETE FROM clicks WHERE id < 0;
SELECT pg_sleep(3);
