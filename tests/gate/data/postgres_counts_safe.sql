DELETE FROM a WHERE seen < (SELECT seen FROM d WHERE id = 31);
CREATE TABLE a2 AS SELECT * FROM a;
DROP TABLE a;
ALTER TABLE a2 RENAME TO a;
-- changes: a 0 0 30

DO $$ BEGIN
    DELETE FROM b WHERE id <= 5;
    CREATE TABLE b2 AS SELECT * FROM b;
END $$;
DROP TABLE b;
ALTER TABLE b2 RENAME TO b;
-- changes: b 0 0 5

WITH gone AS (DELETE FROM c WHERE id <= 20 RETURNING id) SELECT count(*) FROM gone;
CREATE TABLE c2 AS SELECT * FROM c;
DROP TABLE c;
ALTER TABLE c2 RENAME TO c;
-- changes: c 0 0 20

UPDATE d SET total = g.total + 100 FROM g WHERE d.id = g.id AND g.id <= 10;
ALTER TABLE d ALTER total TYPE numeric(12, 4);
-- changes: d 0 10 0

DO $$ BEGIN EXECUTE 'UPD' || 'ATE e SET total = 0 WHERE id <= 3'; END $$;
ALTER TABLE e ALTER total TYPE numeric(12, 4);
-- changes: e 0 3 0

UPDATE first_of_h SET amount = 0 WHERE id = 1;
UPDATE first_of_h SET amount = 1 WHERE id > 1;
ALTER TABLE h ALTER seen TYPE timestamptz;
-- changes: h 0 5 0

DELETE FROM k WHERE id > 35 AND id <= 50;
-- changes: k 0 0 5
-- changes: heir 0 0 10

SET timezone = 'Asia/Tokyo';
ALTER TABLE f ALTER seen TYPE timestamptz USING seen AT TIME ZONE 'UTC';

CREATE TABLE l2 (LIKE l);
WITH moved AS (DELETE FROM l RETURNING *) INSERT INTO l2 SELECT * FROM moved;
DROP TABLE l;
ALTER TABLE l2 RENAME TO l;

SET search_path = other, public;
UPDATE n SET total = total + 100 WHERE id <= 5;
ALTER TABLE n ALTER total TYPE numeric(12, 4);
-- changes: n 0 5 0
RESET search_path;
