-- expect: failed 23000 1
CREATE UNIQUE INDEX names ON customers (name);
