UPDATE a JOIN source ON source.id = a.id AND source.id <= 10 SET a.total = 0;
ALTER TABLE a MODIFY total DECIMAL(12, 4);
-- changes: a 0 10 0

CALL clear_totals(10);
ALTER TABLE b MODIFY total DECIMAL(12, 4);
-- changes: b 0 10 0

ALTER TABLE western CONVERT TO CHARACTER SET utf8mb4;

SET time_zone = '+00:00';
ALTER TABLE c MODIFY seen TIMESTAMP NULL;

UPDATE IGNORE d SET total = total * 1.0001 + 1 WHERE id <= 3;
-- changes: d 0 3 0

CREATE TABLE names (name VARCHAR(20) PRIMARY KEY);
INSERT IGNORE INTO names SELECT LOWER(name) FROM source;
INSERT IGNORE INTO e SELECT id + 35, 0, 'default', NULL FROM source;
-- changes: names 20 0 0
-- changes: e 35 0 0

ALTER TABLE parts DROP PARTITION old;
-- changes: parts 0 0 10
