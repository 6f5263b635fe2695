-- Each case has a table of its own. Those with no key are swapped, since no writes to them are tracked.
DO $$
DECLARE own text;
BEGIN
    FOREACH own IN ARRAY ARRAY['a', 'b', 'c', 'd', 'e', 'f', 'g', 'h', 'i', 'j', 'k', 'l', 'm', 'n'] LOOP
        EXECUTE format($sql$
            CREATE TABLE %I AS SELECT n AS id, (n + 0.25)::numeric(8, 2) AS total,
                timestamp '2024-01-01' + n * interval '1 hour' AS seen
            FROM generate_series(1, 40) n
        $sql$, own);
        CONTINUE WHEN own IN ('a', 'b', 'c', 'l', 'm');
        EXECUTE format('ALTER TABLE %I ADD PRIMARY KEY (id)', own);
    END LOOP;
END $$;
CREATE VIEW first_of_h AS SELECT id, total AS amount FROM h WHERE id <= 5;
CREATE TABLE heir () INHERITS (k);
INSERT INTO heir SELECT id + 40, total, seen FROM k;
CREATE SCHEMA other;
CREATE TABLE other.n (LIKE n INCLUDING ALL);
INSERT INTO other.n SELECT * FROM n;
