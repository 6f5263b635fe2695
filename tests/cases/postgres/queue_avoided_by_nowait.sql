-- expect: pass
-- long-transaction: 3s
DO $$ BEGIN
    LOOP
        BEGIN
            LOCK TABLE orders NOWAIT;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN PERFORM pg_sleep(0.1);
        END;
    END LOOP;
END $$;
ALTER TABLE orders ADD COLUMN source text;
