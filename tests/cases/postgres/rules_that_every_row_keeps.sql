-- expect: pass
-- warnings: deadlock?
-- why: a probe may hold a partition of `readings` as the first statement locks them one by one
ALTER TABLE readings ALTER value SET NOT NULL;
ALTER TABLE customers ADD CHECK (email ~ '^secret[0-9]+@example.com$');
ALTER TABLE orders ADD CHECK (id < 100000);
CREATE UNIQUE INDEX ON orders (total);
CREATE UNIQUE INDEX ON ledger (entry);
