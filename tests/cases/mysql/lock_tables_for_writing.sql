-- expect: offline orders read 2
SELECT 1;
LOCK TABLES orders WRITE;
DO SLEEP(60);
