-- expect: failed 42S02 4
DELIMITER //
CREATE PROCEDURE two_steps() BEGIN SELECT 1; SELECT 2; SELECT * FROM absent; END //
DELIMITER ;
CALL two_steps();
