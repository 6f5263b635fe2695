-- expect: pass
-- long-transaction: 30s
CREATE TABLE badges (customer_id bigint REFERENCES customers);
