-- expect: failed 23503 2
CREATE TABLE badges (customer_id bigint REFERENCES customers DEFERRABLE INITIALLY DEFERRED);
INSERT INTO badges VALUES (-1);
