-- expect: offline orders read 1
-- long-transaction: 30s
ALTER TABLE orders ADD COLUMN source text;
