-- A shop with one of each kind of table that a probe must cope with.
CREATE TABLE customers (
    id    bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    email text NOT NULL UNIQUE,
    name  text NOT NULL,
    note  text
);
INSERT INTO customers (email, name) SELECT 'secret' || n || '@example.com', 'Secret' || n % 50 FROM generate_series(1, 2000) n;

CREATE TABLE orders (id serial PRIMARY KEY, customer_id bigint NOT NULL REFERENCES customers, total integer NOT NULL);
INSERT INTO orders (customer_id, total) SELECT 1 + n % 2000, n FROM generate_series(1, 5000) n;
CREATE INDEX orders_total ON orders (total);
CREATE VIEW large_orders AS SELECT * FROM orders WHERE total > 100;

CREATE TABLE clicks (id integer PRIMARY KEY, count integer NOT NULL);
INSERT INTO clicks SELECT n, 0 FROM generate_series(1, 300000) n;

CREATE TABLE readings (day integer NOT NULL, value integer) PARTITION BY RANGE (day);
CREATE TABLE early PARTITION OF readings FOR VALUES FROM (0) TO (100);
CREATE TABLE others PARTITION OF readings DEFAULT;
INSERT INTO readings SELECT n, n FROM generate_series(0, 199) n;

-- No key, and no change is allowed.
CREATE TABLE ledger (entry text NOT NULL);
INSERT INTO ledger SELECT 'entry ' || n FROM generate_series(1, 500) n;
CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE EXCEPTION 'append only'; END $$;
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE ON ledger FOR EACH STATEMENT EXECUTE FUNCTION refuse();

-- No column that an update may set.
CREATE TABLE tickets (id integer GENERATED ALWAYS AS IDENTITY, twice integer GENERATED ALWAYS AS (id * 2) STORED);
INSERT INTO tickets SELECT FROM generate_series(1, 500);

CREATE TABLE drafts (id integer PRIMARY KEY);

CREATE SCHEMA "Bücher";
CREATE TABLE "Bücher"."Übersicht ""alt""; --" ("select" integer PRIMARY KEY, "größe" text);
INSERT INTO "Bücher"."Übersicht ""alt""; --" SELECT n, 'x' FROM generate_series(1, 500) n;

CREATE TABLE pace (seconds integer NOT NULL);
INSERT INTO pace VALUES (0);
CREATE MATERIALIZED VIEW revenue AS SELECT 1 AS id, (SELECT 1 FROM pace, pg_sleep(seconds)) * sum(total) AS total FROM orders;
CREATE UNIQUE INDEX ON revenue (id);

CREATE PROCEDURE touch_in_steps() LANGUAGE plpgsql AS $$ BEGIN UPDATE pace SET seconds = 0; COMMIT; END $$;
