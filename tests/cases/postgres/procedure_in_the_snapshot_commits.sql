-- expect: pass
-- why: only the server can tell that the call needs no transaction; the first attempt is rolled back
ALTER TABLE orders ADD COLUMN source text;
CALL touch_in_steps();
SELECT pg_sleep(3);
