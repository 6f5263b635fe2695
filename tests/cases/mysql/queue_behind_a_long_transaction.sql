-- expect: offline clicks read 2
-- long-transaction: 3s
DO SLEEP(3.5);
ALTER TABLE clicks ADD COLUMN source INT;
