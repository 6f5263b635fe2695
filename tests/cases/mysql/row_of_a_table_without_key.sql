-- expect: offline ledger write 3
PREPARE hidden FROM 'DELETE FROM ledger WHERE entry = ''entry 400''';
SET TRANSACTION ISOLATION LEVEL READ COMMITTED; BEGIN;
EXECUTE hidden;
DO SLEEP(60);
