-- expect: pass
-- long-transaction: 30s
-- warnings: no-lock-timeout long-lock
-- why: a reader does not contest this lock, and the build grows with the table
CREATE INDEX ON clicks (count);
