-- expect: pass
-- warnings: uncommitted-keys
INSERT INTO customers (email, name) VALUES ('system@example.com', 'System');
SELECT pg_sleep(2.5);
