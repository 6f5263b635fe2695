-- expect: failed 55P03 2
-- long-transaction: 30s
SET lock_timeout = '100ms';
ALTER TABLE orders ADD COLUMN source text;
