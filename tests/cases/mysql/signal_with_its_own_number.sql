-- expect: pass
-- why: only made-up values break the rule, and the table has no row to say more
-- warnings: empty-table transient-break
CREATE TRIGGER known BEFORE INSERT ON drafts FOR EACH ROW CALL check_draft(NEW.id);
DELIMITER //
CREATE PROCEDURE check_draft(id INT) IF id <> 424242 THEN SIGNAL SQLSTATE '45000' SET MYSQL_ERRNO = 30001; END IF //
