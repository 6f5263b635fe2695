-- expect: pass
-- warnings: transient-break
-- migration-gate: no-transaction
ALTER TABLE customers RENAME name TO title;
ALTER TABLE customers RENAME title TO name;
