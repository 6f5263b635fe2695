-- expect: offline readings read 2
CREATE TABLE late (LIKE readings);
ALTER TABLE readings ATTACH PARTITION late FOR VALUES FROM (1000) TO (2000);
SELECT pg_sleep(60);
