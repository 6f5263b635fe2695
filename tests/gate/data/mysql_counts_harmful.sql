UPDATE a JOIN source ON source.id = a.id AND source.id < 3 SET a.total = 0;
-- finds: data-loss a
ALTER TABLE a MODIFY total DECIMAL(8, 0);
-- changes: a 0 40 0

CALL clear_totals(3);
-- finds: data-loss b
ALTER TABLE b MODIFY total DECIMAL(8, 0);
-- changes: b 0 40 0

-- finds: double-encoded misread.title
ALTER TABLE misread CONVERT TO CHARACTER SET utf8mb4;

SET time_zone = '+09:00';
-- finds: assumed-time-zone c.seen
ALTER TABLE c MODIFY seen TIMESTAMP NULL;
-- changes: c 0 40 0

-- finds: data-loss d
UPDATE IGNORE d SET name = CONCAT(name, ' and more than fits in there') WHERE id <= 3;
-- changes: d 0 3 0

CREATE TABLE names (name VARCHAR(20) COLLATE utf8mb4_general_ci PRIMARY KEY, total DECIMAL(8, 2)) CHARSET utf8mb4;
-- finds: skipped-rows names
INSERT IGNORE INTO names SELECT name, total FROM e;
-- changes: names 20 0 0

CREATE TABLE moved LIKE names;
-- finds: data-loss moved
INSERT IGNORE INTO moved SELECT name, total FROM source;
DELETE FROM source WHERE id > 1;
-- changes: moved 20 0 0
-- changes: source 0 0 39

-- The server's answer is 40.
INSERT INTO f SELECT * FROM e WHERE id <= 20 ON DUPLICATE KEY UPDATE total = 0;
-- finds: data-loss f
ALTER TABLE f MODIFY total DECIMAL(8, 0);
-- changes: f 0 40 0
