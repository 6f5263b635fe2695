-- expect: pass
BEGIN;
CREATE TABLE coupons (code text PRIMARY KEY);
COMMIT;
BEGIN;
LOCK TABLE coupons;
SELECT pg_sleep(3);
COMMIT;
