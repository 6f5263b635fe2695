-- expect: offline customers write 1
-- long-transaction: 30s write
CREATE TABLE badges (customer_id bigint REFERENCES customers);
