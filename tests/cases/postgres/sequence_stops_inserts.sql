-- expect: offline orders write 1
ALTER SEQUENCE orders_id_seq RESTART WITH 100000;
SELECT pg_sleep(60);
