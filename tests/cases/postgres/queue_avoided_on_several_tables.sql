-- expect: pass
-- long-transaction: 3s
-- why: the retries outlast the transaction once, but not once for each table and partition
DO $$ BEGIN
    SET LOCAL lock_timeout = '200ms';
    FOR attempt IN 1..16 LOOP
        BEGIN
            LOCK TABLE readings, orders, customers, ledger;
            RETURN;
        EXCEPTION WHEN lock_not_available THEN PERFORM pg_sleep(0.5);
        END;
    END LOOP;
    RAISE EXCEPTION 'out of retries';
END $$;
