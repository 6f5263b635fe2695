-- Each case has tables of its own, so that one run tries many.
CREATE TYPE mood AS ENUM ('sad', 'fine', 'glad');
CREATE TABLE model (
    id serial PRIMARY KEY, name varchar(40) NOT NULL, note text, total numeric(12, 4) NOT NULL DEFAULT 0,
    seen timestamptz NOT NULL DEFAULT now(), ratio float8, small real, doc json, zip text, mood mood
);
INSERT INTO model (name, note, total, seen, ratio, small, doc, zip, mood)
SELECT 'secret name ' || n, CASE WHEN n % 4 > 0 THEN 'note ' || n END, n * 1.0137,
    timestamptz '2024-01-01 00:00+00' + n * interval '5 hours', n / 7.0, n / 10.0,
    format('{"b":  %s, "a": 1}', n)::json, lpad(n::text, 2, '0'), (enum_range(NULL::mood))[1 + n % 3]
FROM generate_series(1, 40) n;

CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.seen := now(); RETURN NEW; END $$;
CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NEW; END $$;
DO $$
DECLARE own text;
BEGIN
    FOREACH own IN ARRAY ARRAY['a', 'b', 'c', 'd', 'e', 'f', 'g', 'h', 'i', 'j', 'k', 'l', 'm', 'n', 'o'] LOOP
        EXECUTE format('CREATE TABLE %I (LIKE model INCLUDING ALL); INSERT INTO %1$I SELECT * FROM model', own);
    END LOOP;
    FOREACH own IN ARRAY ARRAY['p', 'q', 'r', 's'] LOOP
        EXECUTE format($sql$
            CREATE TABLE %1$s (id int PRIMARY KEY, code text NOT NULL);
            CREATE TABLE %1$s_child (
                id int PRIMARY KEY, parent int REFERENCES %1$s ON DELETE CASCADE ON UPDATE CASCADE,
                other int REFERENCES %1$s ON DELETE SET NULL ON UPDATE CASCADE
            );
            INSERT INTO %1$s SELECT n, 'code ' || n FROM generate_series(1, 10) n;
            INSERT INTO %1$s_child SELECT n, 1 + n %% 5, 6 + n %% 5 FROM generate_series(1, 20) n
        $sql$, own);
    END LOOP;
END $$;
CREATE TRIGGER k_touch BEFORE UPDATE ON k FOR EACH ROW EXECUTE FUNCTION touch();
CREATE TRIGGER l_audit AFTER INSERT ON l FOR EACH ROW EXECUTE FUNCTION audit();
CREATE TRIGGER m_audit AFTER INSERT ON m FOR EACH ROW EXECUTE FUNCTION audit();
CREATE INDEX l_name ON l (name, note);
CREATE INDEX l_zip ON l (zip);
CREATE INDEX l_lower ON l (lower(note));
CREATE PUBLICATION feed FOR TABLE m;
ALTER TABLE n ALTER note TYPE text COLLATE "C";

CREATE TABLE no_key AS SELECT name, total, mood FROM model;
CREATE TABLE numbered (id serial PRIMARY KEY, name text NOT NULL);
INSERT INTO numbered (name) SELECT name FROM model;
DELETE FROM numbered WHERE id <= 5 OR id > 35;
CREATE TABLE tree (id int PRIMARY KEY, parent int REFERENCES tree ON DELETE CASCADE);
INSERT INTO tree SELECT n, nullif(n / 2, 0) FROM generate_series(1, 15) n;
CREATE TABLE parts (id int PRIMARY KEY, total numeric(12, 4)) PARTITION BY RANGE (id);
CREATE TABLE parts_old PARTITION OF parts FOR VALUES FROM (1) TO (11);
CREATE TABLE parts_new PARTITION OF parts DEFAULT;
INSERT INTO parts SELECT id, total FROM model;
CREATE MATERIALIZED VIEW totals AS SELECT mood, sum(total) FROM model GROUP BY 1;
CREATE UNIQUE INDEX totals_key ON totals (mood);
CREATE VIEW own_rows WITH (security_invoker) AS SELECT id FROM model;
CREATE VIEW first_rows AS SELECT id, name FROM model WHERE id < 5 WITH CHECK OPTION;
CREATE TABLE spans (id int PRIMARY KEY, took interval, rates numeric(8, 3)[], tags varchar(9)[], host inet);
INSERT INTO spans SELECT n, n * interval '61.5 s', ARRAY[n * 1.125, 2], ARRAY['a b', 'c,d', NULL], inet '10.0.0.0' + n
FROM generate_series(1, 7) n;
CREATE TABLE arrays AS SELECT id, rates FROM spans;
CREATE TABLE hosts AS SELECT id, set_masklen(host, 24) AS host FROM spans;
ALTER TABLE arrays ADD PRIMARY KEY (id);
ALTER TABLE hosts ADD PRIMARY KEY (id);
CREATE TABLE staging AS SELECT id FROM model;

CREATE TABLE t (id int PRIMARY KEY);
CREATE TABLE stripped (
    id int PRIMARY KEY, parent int, amount int NOT NULL,
    CONSTRAINT stripped_parent FOREIGN KEY (parent) REFERENCES t (id), CONSTRAINT stripped_amount CHECK (amount > 0)
);
CREATE TABLE repeated (
    id int PRIMARY KEY, parent int, amount int NOT NULL,
    CONSTRAINT repeated_parent FOREIGN KEY (parent) REFERENCES t (id), CONSTRAINT repeated_amount CHECK (amount > 0)
);
CREATE TABLE relaxed (
    id int PRIMARY KEY, parent int, amount int NOT NULL,
    CONSTRAINT relaxed_parent FOREIGN KEY (parent) REFERENCES t (id), CONSTRAINT relaxed_amount CHECK (amount > 0)
);
