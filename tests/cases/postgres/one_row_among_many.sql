-- expect: offline clicks write 2
UPDATE clicks SET count = 1 WHERE id = -1;
UPDATE clicks SET count = 1 WHERE id = 299999;
SELECT pg_sleep(60);
