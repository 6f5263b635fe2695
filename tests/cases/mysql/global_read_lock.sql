-- expect: offline clicks write 2
SELECT 1 FROM clicks LIMIT 1;
FLUSH TABLES WITH READ LOCK;
DO SLEEP(60);
