CREATE TABLE customers (id serial PRIMARY KEY, email text NOT NULL UNIQUE, name text NOT NULL, fax text, note text);
INSERT INTO customers (email, name) SELECT n || '@example.com', 'Customer ' || n FROM generate_series(1, 500) n;
CREATE TABLE orders (id serial PRIMARY KEY, customer_id integer NOT NULL REFERENCES customers, total integer, note text);
INSERT INTO orders (customer_id, total) SELECT 1 + n % 500, n FROM generate_series(1, 1000) n;
CREATE VIEW large_orders AS SELECT id FROM orders WHERE total > 100;
