-- expect: pass
-- warnings: repeated-locks
-- why: each query waits for one of them, never for their sum
LOCK TABLES clicks WRITE; DO SLEEP(0.45); UNLOCK TABLES;
LOCK TABLES clicks WRITE; DO SLEEP(0.45); UNLOCK TABLES;
LOCK TABLES clicks WRITE; DO SLEEP(0.45); UNLOCK TABLES;
LOCK TABLES clicks WRITE; DO SLEEP(0.45); UNLOCK TABLES;
LOCK TABLES clicks WRITE; DO SLEEP(0.45); UNLOCK TABLES;
LOCK TABLES clicks WRITE; DO SLEEP(0.95); UNLOCK TABLES;
