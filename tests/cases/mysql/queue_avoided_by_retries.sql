-- expect: pass
-- long-transaction: 3s
SET lock_wait_timeout = 1;
DELIMITER //
CREATE PROCEDURE add_column()
attempts: LOOP
    BEGIN
        DECLARE EXIT HANDLER FOR 1205 DO SLEEP(0.5);
        ALTER TABLE ledger ADD COLUMN source INT;
        LEAVE attempts;
    END;
END LOOP //
DELIMITER ;
CALL add_column();
