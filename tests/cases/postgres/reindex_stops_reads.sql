-- expect: offline orders read 1
REINDEX INDEX orders_total;
SELECT pg_sleep(60);
