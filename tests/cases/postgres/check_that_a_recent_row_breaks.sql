-- expect: breaking orders.large 1
ALTER TABLE orders ADD CONSTRAINT large CHECK (total <> 4834) NOT VALID;
