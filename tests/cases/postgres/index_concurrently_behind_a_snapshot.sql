-- expect: failed 55P03 2
-- long-transaction: 30s
-- warnings: invalid-index
SET lock_timeout = '500ms';
CREATE INDEX CONCURRENTLY ON orders (customer_id);
