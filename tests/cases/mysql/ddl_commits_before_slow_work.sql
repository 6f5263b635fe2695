-- expect: pass
ALTER TABLE orders ADD COLUMN source VARCHAR(10);
DO SLEEP(3);
