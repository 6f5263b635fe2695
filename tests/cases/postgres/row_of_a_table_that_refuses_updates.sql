-- expect: offline ledger write 1
DO $$ BEGIN PERFORM FROM ledger WHERE entry = 'entry 400' FOR UPDATE; PERFORM pg_sleep(60); END $$;
