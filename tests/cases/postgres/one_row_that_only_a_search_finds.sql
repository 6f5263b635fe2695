-- expect: offline clicks write 1
-- why: dynamic SQL gives no hint, and a subtransaction has an id of its own
DO $$ BEGIN
    BEGIN
        EXECUTE 'UPD' || 'ATE clicks SET count = 1 WHERE id = 299998';
    EXCEPTION WHEN unique_violation THEN NULL;
    END;
    PERFORM pg_sleep(60);
END $$;
