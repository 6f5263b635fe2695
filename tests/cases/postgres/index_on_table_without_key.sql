-- expect: offline ledger write 1
CREATE INDEX ON ledger (entry);
SELECT pg_sleep(60);
