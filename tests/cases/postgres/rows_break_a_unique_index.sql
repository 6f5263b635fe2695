-- expect: failed 23505 2
SELECT 1;
CREATE UNIQUE INDEX ON customers (name);
