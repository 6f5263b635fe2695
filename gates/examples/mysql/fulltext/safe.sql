-- The change is made to an empty copy.
CREATE TABLE emails_shadow LIKE emails_text;
ALTER TABLE emails_shadow CONVERT TO CHARACTER SET utf8mb4, ADD FULLTEXT INDEX emails_search (description);

-- From here on, every write reaches both tables.
DELIMITER //
CREATE TRIGGER emails_shadow_delete AFTER DELETE ON emails_text FOR EACH ROW
    DELETE FROM emails_shadow WHERE email_id = OLD.email_id //
CREATE TRIGGER emails_shadow_update AFTER UPDATE ON emails_text FOR EACH ROW
BEGIN
    IF NEW.email_id <> OLD.email_id THEN
        DELETE FROM emails_shadow WHERE email_id = OLD.email_id;
    END IF;
    REPLACE INTO emails_shadow VALUES (NEW.email_id, NEW.from_addr, NEW.description);
END //
CREATE TRIGGER emails_shadow_insert AFTER INSERT ON emails_text FOR EACH ROW
    REPLACE INTO emails_shadow VALUES (NEW.email_id, NEW.from_addr, NEW.description) //

-- Each batch commits on its own. One that loses a deadlock (error 1213) is tried again.
CREATE PROCEDURE fill_emails_shadow()
BEGIN
    DECLARE done INT DEFAULT 0;
    DECLARE newest INT DEFAULT (SELECT MAX(email_id) FROM emails_text);
    WHILE done < newest DO
        BEGIN
            DECLARE EXIT HANDLER FOR 1213 BEGIN END;
            INSERT IGNORE INTO emails_shadow
            SELECT * FROM emails_text WHERE email_id > done AND email_id <= done + 1000 LOCK IN SHARE MODE;
            SET done = done + 1000;
        END;
    END WHILE;
END //
DELIMITER ;
CALL fill_emails_shadow();
DROP PROCEDURE fill_emails_shadow;

-- One statement swaps the two. The triggers go with the old table.
RENAME TABLE emails_text TO emails_retired, emails_shadow TO emails_text;
DROP TABLE emails_retired;
