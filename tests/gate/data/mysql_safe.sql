ALTER TABLE a MODIFY id BIGINT AUTO_INCREMENT, MODIFY total DECIMAL(20, 6) NOT NULL DEFAULT 0, MODIFY small DOUBLE,
    MODIFY seen DATETIME(6), MODIFY mood ENUM('glad', 'new', 'fine', 'sad'), MODIFY name TEXT NOT NULL;
UPDATE b SET name = CONCAT('name ', id), edited = edited WHERE CHAR_LENGTH(name) > 13;
ALTER TABLE b MODIFY name VARCHAR(13) NOT NULL;
-- changes: b 0 31 0
ALTER TABLE c ADD slug VARCHAR(40);
UPDATE c SET slug = name, edited = edited;
-- changes: c 0 40 0
UPDATE d JOIN model AS m USING (id) SET d.note = m.name WHERE d.id <= 2;
DELETE own FROM d AS own JOIN model USING (id) WHERE own.id = 40;
-- changes: d 0 2 1
OPTIMIZE TABLE e;
ALTER TABLE f MODIFY note VARCHAR(50) DEFAULT NULL, MODIFY code VARCHAR(10) COLLATE utf8mb4_general_ci;
ALTER TABLE i DROP INDEX by_zip, ADD INDEX by_zip_name (zip, name);

CREATE TABLE k_new LIKE k;
ALTER TABLE k_new MODIFY total DECIMAL(20, 6) NOT NULL DEFAULT 0, AUTO_INCREMENT = 9000;
CREATE TRIGGER k_insert AFTER INSERT ON k FOR EACH ROW REPLACE INTO k_new SELECT * FROM k WHERE id = NEW.id;
CREATE TRIGGER k_update AFTER UPDATE ON k FOR EACH ROW REPLACE INTO k_new SELECT * FROM k WHERE id = NEW.id;
CREATE TRIGGER k_delete AFTER DELETE ON k FOR EACH ROW DELETE FROM k_new WHERE id = OLD.id;
INSERT IGNORE INTO k_new SELECT * FROM k;
CREATE TRIGGER k_trim BEFORE INSERT ON k_new FOR EACH ROW SET NEW.name = TRIM(NEW.name);
RENAME TABLE k TO k_old, k_new TO k;
DROP TABLE k_old;

DELETE FROM p WHERE id = 10;
-- changes: p 0 0 1
-- One row broke the key already.
SET foreign_key_checks = 0;
DELETE FROM q WHERE id = 10;
SET foreign_key_checks = 1;
-- changes: q 0 0 1
ALTER TABLE products CONVERT TO CHARACTER SET utf8mb4 COLLATE utf8mb4_unicode_ci;
ALTER TABLE stock CONVERT TO CHARACTER SET utf8mb4 COLLATE utf8mb4_unicode_ci;
-- The column holds UTF-8 already.
ALTER TABLE misread MODIFY title VARBINARY(80);
ALTER TABLE misread MODIFY title VARCHAR(20) CHARACTER SET utf8mb4;
CREATE OR REPLACE SQL SECURITY INVOKER VIEW own_rows AS SELECT id, mood FROM model;
ALTER TABLE plain ENGINE = InnoDB;
INSERT INTO r SELECT id, zip FROM model ON DUPLICATE KEY UPDATE zip = VALUES(zip);
-- changes: r 0 40 0
