-- expect: pass
-- long-transaction: 3s write
CREATE INDEX CONCURRENTLY ON orders (customer_id);
