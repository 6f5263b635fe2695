-- expect: offline clicks write 2
-- why: no row is held, so only an insert waits
BEGIN;
DELETE FROM clicks WHERE id > 5000000;
DO SLEEP(60);
