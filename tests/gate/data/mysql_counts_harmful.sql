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
