-- expect: offline orders read 7
-- long-transaction: 3s
DO $$ BEGIN
    SET LOCAL lock_timeout = '200ms';
    LOCK TABLE orders;
EXCEPTION WHEN lock_not_available THEN NULL;
END $$;
SELECT pg_sleep(2);
ALTER TABLE orders ADD COLUMN source text;
