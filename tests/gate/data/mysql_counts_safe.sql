UPDATE a JOIN source ON source.id = a.id AND source.id <= 10 SET a.total = 0;
ALTER TABLE a MODIFY total DECIMAL(12, 4);
-- changes: a 0 10 0

CALL clear_totals(10);
ALTER TABLE b MODIFY total DECIMAL(12, 4);
-- changes: b 0 10 0

ALTER TABLE western CONVERT TO CHARACTER SET utf8mb4;

SET time_zone = '+00:00';
ALTER TABLE c MODIFY seen TIMESTAMP NULL;
