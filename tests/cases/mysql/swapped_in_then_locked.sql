-- expect: offline ledger read 4
CREATE TABLE fresh LIKE ledger;
RENAME TABLE ledger TO retired, fresh TO ledger;
LOCK TABLES retired WRITE; DO SLEEP(2.5);
LOCK TABLES ledger WRITE;
DO SLEEP(60);
