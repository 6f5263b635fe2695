-- expect: offline clicks write 2
BEGIN;
UPDATE clicks JOIN (SELECT 99998 AS id) AS chosen USING (id) SET count = 1;
DO SLEEP(60);
