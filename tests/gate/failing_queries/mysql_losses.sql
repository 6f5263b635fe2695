-- snapshot:
CREATE TABLE copied (id int PRIMARY KEY, a int) SELECT seq AS id, seq AS a FROM seq_1_to_2;
CREATE TABLE rounded (id int PRIMARY KEY, a decimal(9, 2)) SELECT id, a + 0.25 AS a FROM copied;
CREATE TABLE parent (id int PRIMARY KEY) SELECT id FROM copied;
CREATE TABLE child (id int PRIMARY KEY, a int, FOREIGN KEY (a) REFERENCES parent (id)) SELECT * FROM copied;
CREATE TABLE indexed (id int PRIMARY KEY, a int, KEY lookup (a)) SELECT * FROM copied;
CREATE TABLE tracked (id int PRIMARY KEY, a int) SELECT * FROM copied;
CREATE TABLE cased (a varchar(9) COLLATE utf8mb4_bin PRIMARY KEY) SELECT 'e' AS a;
INSERT INTO cased VALUES ('é');
CREATE TRIGGER audit BEFORE INSERT ON copied FOR EACH ROW SET NEW.a = NEW.a;


-- migration:
CREATE TABLE part LIKE copied;
INSERT INTO part SELECT * FROM copied WHERE id = 1;
RENAME TABLE copied TO old, part TO copied;
DROP TABLE old;
ALTER TABLE rounded MODIFY a decimal(9, 0);
SET foreign_key_checks = 0;
DELETE FROM parent WHERE id = 1;
ALTER TABLE indexed DROP KEY lookup;
CREATE TABLE folded (a varchar(9) COLLATE utf8mb4_general_ci PRIMARY KEY);
INSERT IGNORE INTO folded SELECT a FROM cased;
CREATE TABLE whole LIKE tracked;
INSERT INTO whole SELECT * FROM tracked;
RENAME TABLE tracked TO older, whole TO tracked;
DROP TABLE older;


-- down:
ALTER TABLE rounded MODIFY a decimal(9, 2);


-- gate file:
-- rollback: true
-- workload: { track_writes: tracked }
-- checks: [{ name: revenue, before: SELECT SUM(a) FROM rounded }]
