-- expect: pass
-- long-transaction: 3s
DO $$ BEGIN
    SET LOCAL lock_timeout = '100ms';
    LOOP
        BEGIN
            ALTER TABLE orders ADD COLUMN source text;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN PERFORM pg_sleep(0.3);
        END;
    END LOOP;
END $$;
