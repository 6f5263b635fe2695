-- expect: offline customers read 1
-- long-transaction: 3s
-- why: the first table is won by retries, long after the transaction's length has passed; the second is not
DO $$ BEGIN
    PERFORM pg_sleep(3.5);
    LOOP
        BEGIN
            SET LOCAL lock_timeout = '100ms';
            ALTER TABLE orders ADD COLUMN source text;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN PERFORM pg_sleep(0.3);
        END;
    END LOOP;
    COMMIT;
    ALTER TABLE customers ADD COLUMN source text;
END $$;
