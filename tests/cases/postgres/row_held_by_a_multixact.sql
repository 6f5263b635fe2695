-- expect: offline tickets write 1
DO $$ BEGIN
    EXECUTE 'SEL' || 'ECT FROM tickets WHERE id = 400 FOR SHARE';
    BEGIN
        EXECUTE 'SEL' || 'ECT FROM tickets WHERE id = 400 FOR UPDATE';
        PERFORM pg_sleep(60);
    EXCEPTION WHEN unique_violation THEN NULL;
    END;
END $$;
