-- expect: offline ledger read 1
DO $$ BEGIN
    CREATE TABLE fresh AS TABLE ledger;
    ALTER TABLE ledger RENAME TO retired;
    ALTER TABLE fresh RENAME TO ledger;
    COMMIT;
    LOCK TABLE ledger;
    PERFORM pg_sleep(60);
END $$;
