-- expect: pass
DO $$ BEGIN
    FOR batch IN 0..19 LOOP
        UPDATE customers SET note = 'seen' WHERE id > batch * 100 AND id <= (batch + 1) * 100;
        PERFORM pg_sleep(0.15);
        COMMIT;
    END LOOP;
END $$;
