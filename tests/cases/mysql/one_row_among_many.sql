-- expect: offline clicks write 2
START TRANSACTION;
UPDATE clicks SET count = 1 WHERE id = 99999;
DO SLEEP(60);
