-- finds: data-loss a
ALTER TABLE a MODIFY seen DATETIME;
-- changes: a 0 40 0
SET sql_mode = '';
-- finds: data-loss b
ALTER TABLE b MODIFY name VARCHAR(13) NOT NULL;
-- changes: b 0 31 0
-- finds: data-loss c
ALTER TABLE c MODIFY note VARCHAR(40) CHARACTER SET latin1 DEFAULT 'none';
-- changes: c 0 30 0
-- finds: data-loss d
ALTER TABLE d MODIFY mood ENUM('fine', 'glad');
-- changes: d 0 13 0
SET sql_mode = DEFAULT;
-- finds: data-loss e
ALTER TABLE e DROP COLUMN small;
ALTER TABLE e ADD small FLOAT AFTER seen;
-- changes: e 0 40 0

ALTER TABLE f ADD slug VARCHAR(40);
-- finds: timestamp-rewritten f.edited
UPDATE f SET slug = name;
-- MySQL forgets here that the table was written to.
ALTER TABLE f ADD INDEX by_slug (slug);
-- changes: f 0 40 0

-- finds: lost-default g.note
-- finds: changed-collation g.code
ALTER TABLE g MODIFY note VARCHAR(50), MODIFY code VARCHAR(10);
-- finds: lost-default h.edited
ALTER TABLE h MODIFY edited TIMESTAMP NOT NULL DEFAULT CURRENT_TIMESTAMP;
-- finds: lost-index i.by_zip
ALTER TABLE i DROP INDEX by_zip, ADD INDEX by_name_zip (name, zip);
-- finds: table-emptied j
TRUNCATE j;
-- changes: j 0 0 40

CREATE TABLE k_new LIKE k;
ALTER TABLE k_new MODIFY code VARCHAR(8) COLLATE utf8mb4_general_ci, ADD UNIQUE (code);
-- finds: data-loss k
-- finds: lost-writes k
INSERT IGNORE INTO k_new SELECT * FROM k;
-- finds: lost-trigger k.k_audit
-- finds: counter-went-back k.id
RENAME TABLE k TO k_old, k_new TO k;
-- changes: k 0 0 19

-- finds: data-loss p_child
CALL purge_parents();
-- changes: p 0 0 5
-- changes: p_child 0 0 40
-- finds: orphaned-rows q_child
SET foreign_key_checks = 0;
DELETE FROM q WHERE id = 1;
SET foreign_key_checks = 1;
-- changes: q 0 0 1

-- finds: data-loss no_key
ALTER TABLE no_key MODIFY total DECIMAL(12, 2) NOT NULL DEFAULT 0;
-- changes: no_key 0 40 0
-- finds: data-loss plain
ALTER TABLE plain MODIFY total INT;
-- changes: plain 0 40 0
-- finds: changed-collation products.sku
ALTER TABLE products CONVERT TO CHARACTER SET utf8mb4 COLLATE utf8mb4_unicode_ci;
-- finds: lost-policy own_rows
CREATE OR REPLACE VIEW own_rows AS SELECT id, mood FROM model;
-- finds: not-crash-safe staging
ALTER TABLE staging ENGINE = MyISAM;
