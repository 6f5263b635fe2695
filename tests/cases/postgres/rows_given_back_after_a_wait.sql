-- expect: pass
UPDATE orders SET total = 1 WHERE id < 0;
SAVEPOINT attempt;
DO $$ BEGIN UPDATE orders SET total = 1 WHERE id = 5; END $$;
SELECT pg_sleep(0.5);
ROLLBACK TO attempt;
SELECT pg_sleep(3);
