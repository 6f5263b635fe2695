CREATE TABLE invoices (id bigserial PRIMARY KEY, state text NOT NULL DEFAULT 'open', due date NOT NULL, terms text NOT NULL);
INSERT INTO invoices (due, terms) SELECT date '2030-05-01', '{"days": ' || n || '}' FROM generate_series(1, 10000) n;
CREATE INDEX invoices_due ON invoices (due);

CREATE TABLE logins (id serial PRIMARY KEY, handle text NOT NULL, credit bigint NOT NULL DEFAULT 3);
INSERT INTO logins (handle) SELECT 'h' || n FROM generate_series(1, 10000) n;
CREATE UNIQUE INDEX logins_handle ON logins (handle);
CREATE INDEX logins_credit ON logins (credit);

CREATE TABLE shelves (aisle int, label text, price int NOT NULL DEFAULT 3, PRIMARY KEY (aisle, label));
INSERT INTO shelves SELECT n / 100, 'l' || n FROM generate_series(1, 10000) n;

CREATE TABLE notes (id serial PRIMARY KEY, pages int);
INSERT INTO notes (pages) SELECT n FROM generate_series(1, 500) n;
