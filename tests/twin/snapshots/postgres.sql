-- One of each kind of rule that generated rows must keep.
CREATE ROLE twin_app;
CREATE TYPE state AS ENUM ('new', 'paid', 'sent');
CREATE DOMAIN percent AS integer NOT NULL CHECK (VALUE BETWEEN 0 AND 100);
CREATE DOMAIN address AS text CHECK (VALUE ~ '^[a-z0-9]+@[a-z]+\.test$');

CREATE TABLE countries (code char(2) PRIMARY KEY, name text NOT NULL);
INSERT INTO countries VALUES ('de', 'Germany'), ('ci', E'Côte d''Ivoire\n\\');

CREATE TABLE customers (
    id       bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    email    address NOT NULL UNIQUE,
    country  char(2) NOT NULL REFERENCES countries,
    discount percent,
    tags     text[],
    token    uuid NOT NULL UNIQUE,
    profile  jsonb,
    sponsor  bigint REFERENCES customers
);
INSERT INTO customers (email, country, discount, tags, token, profile, sponsor)
SELECT 'c' || n || '@example.test', CASE WHEN n % 10 = 0 THEN 'ci' ELSE 'de' END, n % 30, ARRAY['a' || n % 5, 'b'],
       md5(n::text)::uuid, CASE WHEN n % 4 = 0 THEN jsonb_build_object('name', md5(n::text)) END, nullif(n / 2, 0)
FROM generate_series(1, 3000) n;

CREATE TABLE orders (
    id        serial PRIMARY KEY,
    customer  bigint NOT NULL REFERENCES customers,
    state     state NOT NULL,
    channel   text NOT NULL CHECK (channel IN ('web', 'phone')),
    price     numeric(8, 2) NOT NULL CHECK (price > 0),
    quantity  smallint NOT NULL CHECK (quantity BETWEEN 1 AND 9),
    total     numeric GENERATED ALWAYS AS (price * quantity) STORED,
    placed_at timestamptz NOT NULL,
    sent_at   timestamptz,
    note      text,
    CHECK (sent_at > placed_at)
);
INSERT INTO orders (customer, state, channel, price, quantity, placed_at, sent_at, note)
SELECT 1 + n % 3000, (enum_range(NULL::state))[1 + n % 3], (ARRAY['web', 'phone'])[1 + n % 2], 1 + n % 500, 1 + n % 9, at,
       CASE WHEN n % 3 = 2 THEN at + interval '1 day' END, CASE WHEN n % 4 > 0 THEN repeat(md5(n::text), 2) END
FROM generate_series(1, 20000) n, LATERAL (SELECT timestamptz '2024-01-01' + n * interval '1 minute' AS at) AS moment;
CREATE INDEX ON orders (customer);

CREATE TABLE lines (order_id integer REFERENCES orders, position smallint, PRIMARY KEY (order_id, position));
INSERT INTO lines SELECT 1 + n / 3, 1 + n % 3 FROM generate_series(0, 8999) n;
CREATE TABLE returns (order_id integer NOT NULL, position smallint NOT NULL, FOREIGN KEY (order_id, position) REFERENCES lines);
INSERT INTO returns SELECT * FROM lines WHERE order_id % 6 = 0;

-- A cycle in which neither side may be NULL.
CREATE TABLE stores (id integer PRIMARY KEY, manager integer NOT NULL UNIQUE);
CREATE TABLE staff (id integer PRIMARY KEY, store integer NOT NULL REFERENCES stores);
INSERT INTO stores SELECT n, n FROM generate_series(1, 30) n;
INSERT INTO staff SELECT n, 1 + n % 30 FROM generate_series(1, 200) n;
ALTER TABLE stores ADD FOREIGN KEY (manager) REFERENCES staff;

CREATE TABLE events (id bigint, day date, kind text NOT NULL, PRIMARY KEY (id, day)) PARTITION BY RANGE (day);
CREATE TABLE events_2024 PARTITION OF events FOR VALUES FROM ('2024-01-01') TO ('2025-01-01');
CREATE TABLE events_rest PARTITION OF events DEFAULT;
INSERT INTO events SELECT n, date '2024-01-01' + n % 500, 'kind ' || n % 7 FROM generate_series(1, 10000) n;

CREATE TABLE payments (id integer, paid_at timestamptz, PRIMARY KEY (paid_at, id)) PARTITION BY RANGE (paid_at);
CREATE TABLE january PARTITION OF payments FOR VALUES FROM ('2022-01-01 00:00+00') TO ('2022-02-01 00:00+00');
CREATE TABLE february PARTITION OF payments FOR VALUES FROM ('2022-02-01 00:00+00') TO ('2022-03-01 00:00+00');
INSERT INTO payments SELECT n, timestamptz '2022-01-02' + n * interval '1 hour' FROM generate_series(1, 1200) n;

-- Half of each body does not compress, and none of each scan does.
CREATE TABLE documents (id integer PRIMARY KEY, body text NOT NULL, scan bytea NOT NULL);
INSERT INTO documents
SELECT n, left(digits, 6000) || repeat('x', 6000), decode(digits, 'hex')
FROM generate_series(1, 1000) n,
     LATERAL (SELECT string_agg(md5(n || '/' || k), '') AS digits FROM generate_series(1, 250) k) AS random;

CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE EXCEPTION 'closed'; END $$;
CREATE TRIGGER closed BEFORE INSERT ON returns FOR EACH ROW EXECUTE FUNCTION refuse();
CREATE MATERIALIZED VIEW revenue AS SELECT state, sum(total) FROM orders GROUP BY 1;
GRANT SELECT ON orders TO twin_app;
