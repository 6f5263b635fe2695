-- expect: pass
# The client's own syntax; with a semicolon.
/*!40101 SET @step = 100 */;
DELIMITER $$
CREATE PROCEDURE `back;fill`()
BEGIN
    DECLARE low INT DEFAULT 0;
    WHILE low < 2000 DO
        START TRANSACTION;
        UPDATE customers SET note = 'it\'s; "seen"' WHERE id > low AND id <= low + @step;
        DO SLEEP(0.15);
        COMMIT;
        SELECT low;
        SET low = low + @step;
    END WHILE;
END$$
DELIMITER ;
CALL `back;fill`();
