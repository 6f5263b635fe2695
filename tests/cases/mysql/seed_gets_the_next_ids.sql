-- expect: pass
-- warnings: uncommitted-keys
-- why: the last insert fails if a probe has used up an id
BEGIN;
INSERT INTO customers (id, email, name) VALUES (2001, 'first@example.com', 'First');
DO SLEEP(2.5);
INSERT INTO customers (email, name) VALUES ('second@example.com', 'Second');
INSERT INTO orders (customer_id, total) VALUES (2002, 0);
COMMIT;
