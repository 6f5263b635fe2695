-- expect: pass
-- warnings: unprobed-table?
BEGIN;
INSERT INTO clicks (count) VALUES (1);
INSERT INTO ledger VALUES ('one more');
SELECT COUNT(*) FROM orders;
DO SLEEP(3);
COMMIT;
