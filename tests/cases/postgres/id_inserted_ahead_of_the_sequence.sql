-- expect: breaking orders.id 1
-- why: the sequence will reach this id, and that insert fails
INSERT INTO orders (id, customer_id, total) VALUES (9999, 7, 1);
UPDATE orders SET total = 2 WHERE id = 9999;
