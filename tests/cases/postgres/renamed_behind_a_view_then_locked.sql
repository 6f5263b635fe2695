-- expect: offline taps write 5
BEGIN;
ALTER TABLE clicks RENAME TO taps;
CREATE VIEW clicks AS SELECT * FROM taps;
COMMIT; BEGIN;
UPDATE taps SET count = 1 WHERE id = 5;
SELECT pg_sleep(60);
