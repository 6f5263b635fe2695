-- snapshot:
CREATE TABLE copied (id int PRIMARY KEY, a int);
CREATE TABLE rounded (id int PRIMARY KEY, a numeric(9, 2));
CREATE TABLE parent (id int PRIMARY KEY);
CREATE TABLE child (id int PRIMARY KEY, a int REFERENCES parent);
CREATE TABLE indexed (id int PRIMARY KEY, a int);
CREATE INDEX lookup ON indexed (a);
CREATE TABLE tracked (id int PRIMARY KEY, a int);
INSERT INTO copied VALUES (1, 1), (2, 2);
INSERT INTO rounded VALUES (1, 1.25), (2, 2.25);
INSERT INTO parent VALUES (1), (2);
INSERT INTO child TABLE copied;
INSERT INTO indexed TABLE copied;
INSERT INTO tracked TABLE copied;
CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
CREATE TRIGGER audit AFTER INSERT ON copied FOR EACH ROW EXECUTE FUNCTION audit();
CREATE TRIGGER audit AFTER INSERT ON indexed FOR EACH ROW EXECUTE FUNCTION audit();


-- migration:
CREATE TABLE part (LIKE copied INCLUDING ALL);
INSERT INTO part SELECT * FROM copied WHERE id = 1;
BEGIN; DROP TABLE copied; ALTER TABLE part RENAME TO copied; COMMIT;
ALTER TABLE rounded ALTER a TYPE numeric(9, 0);
BEGIN; SET LOCAL session_replication_role = replica; DELETE FROM parent WHERE id = 1; COMMIT;
DROP TRIGGER audit ON indexed;
DROP INDEX lookup;
CREATE TABLE whole (LIKE tracked INCLUDING ALL);
INSERT INTO whole SELECT * FROM tracked;
BEGIN; DROP TABLE tracked; ALTER TABLE whole RENAME TO tracked; COMMIT;


-- down:
ALTER TABLE rounded ALTER a TYPE numeric(9, 2);


-- gate file:
-- rollback: true
-- workload: { track_writes: tracked }
-- checks: [{ name: revenue, before: SELECT SUM(a) FROM rounded }]
