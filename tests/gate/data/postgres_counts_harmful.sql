-- The count is of the table on the search path, and not of its namesake.
UPDATE n SET total = least(total, 100);
-- finds: data-loss n
ALTER TABLE other.n ALTER total TYPE numeric(8, 0);
-- changes: n 0 40 0

DELETE FROM a WHERE seen < now() - interval '100 years';
-- finds: data-loss a
CREATE TABLE a2 AS SELECT * FROM a LIMIT 10;
DROP TABLE a;
ALTER TABLE a2 RENAME TO a;
-- changes: a 0 0 30

-- finds: data-loss b
DO $$ BEGIN
    DELETE FROM b WHERE id <= 2;
    CREATE TABLE b2 AS SELECT * FROM b LIMIT 35;
END $$;
DROP TABLE b;
ALTER TABLE b2 RENAME TO b;
-- changes: b 0 0 5

WITH gone AS (DELETE FROM c WHERE id = 1 RETURNING id) SELECT * FROM generate_series(1, 100);
-- finds: data-loss c
CREATE TABLE c2 AS SELECT * FROM c LIMIT 20;
DROP TABLE c;
ALTER TABLE c2 RENAME TO c;
-- changes: c 0 0 20

UPDATE d SET total = 0 WHERE d.id = 1;
-- finds: data-loss d
ALTER TABLE d ALTER total TYPE numeric(8, 0);
-- changes: d 0 40 0

DO $$ BEGIN EXECUTE 'UPD' || 'ATE e SET total = 0 WHERE id <= 3'; END $$;
-- finds: data-loss e
ALTER TABLE e ALTER total TYPE numeric(8, 0);
-- changes: e 0 40 0

SET timezone = 'Asia/Tokyo';
-- finds: assumed-time-zone f.seen
ALTER TABLE f ALTER seen TYPE timestamptz;
-- changes: f 0 40 0

CREATE TABLE l2 (LIKE l);
-- finds: data-loss l
WITH moved AS (DELETE FROM l WHERE id > 10 RETURNING *) INSERT INTO l2 SELECT * FROM moved;
DROP TABLE l;
ALTER TABLE l2 RENAME TO l;
-- changes: l 0 0 10

-- finds: data-loss m
CREATE TABLE m2 AS SELECT * FROM m WHERE id > 10;
DELETE FROM m WHERE id IN (SELECT id FROM m2);
DROP TABLE m;
ALTER TABLE m2 RENAME TO m;
-- changes: m 0 0 10
