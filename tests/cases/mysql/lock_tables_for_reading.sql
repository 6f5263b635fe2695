-- expect: offline clicks write 1
LOCK TABLES clicks READ;
DO SLEEP(60);
