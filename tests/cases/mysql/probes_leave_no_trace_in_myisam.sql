-- expect: pass
-- why: the last insert fails unless the table is as the snapshot had it
BEGIN;
SELECT COUNT(*) FROM pages, visits;
DO SLEEP(2);
COMMIT;
CREATE TABLE proof (untouched BOOLEAN NOT NULL CHECK (untouched = 1));
INSERT INTO proof SELECT COUNT(*) = 500 AND SUM(page) = 125250 FROM visits;
