-- expect: offline early write 1
UPDATE readings SET value = 0 WHERE day = 57;
SELECT pg_sleep(60);
