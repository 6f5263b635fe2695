-- expect: offline customers write 2
-- why: the index covers the read, so only a delete or a change of the address waits
BEGIN;
SET @id = (SELECT id FROM customers WHERE email = 'secret17@example.com');
DO SLEEP(60);
