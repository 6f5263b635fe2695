ALTER TABLE a ALTER id TYPE bigint, ALTER total TYPE numeric(20, 6), ALTER small TYPE float8, ALTER name TYPE text,
    ALTER seen TYPE timestamp, ALTER doc TYPE jsonb, ALTER mood TYPE text, ALTER ratio TYPE numeric;
ALTER TABLE b ALTER total TYPE bigint USING total * 10000;
-- changes: b 0 40 0
UPDATE c SET name = left(name, 11) || id WHERE length(name) > 13;
ALTER TABLE c ALTER name TYPE varchar(13);
-- changes: c 0 31 0
UPDATE d SET note = 'none' WHERE note IS NULL;
-- changes: d 0 10 0
ALTER TABLE e ADD slug text, ADD flag boolean DEFAULT false;
UPDATE e SET slug = lower(name) WHERE id <= 5;
UPDATE e SET flag = true WHERE id > 37;
-- changes: e 0 8 0

ALTER TABLE f ADD exact numeric(20, 8) NOT NULL DEFAULT 0;
UPDATE f SET exact = total;
ALTER TABLE f DROP total;
ALTER TABLE f RENAME exact TO total;

INSERT INTO g (id, name) VALUES (-1, 'new'), (2, 'changed') ON CONFLICT (id) DO UPDATE SET name = excluded.name;
DELETE FROM g WHERE id = 3;
-- changes: g 1 1 1
ALTER TABLE h RENAME TO h_renamed;
UPDATE h_renamed SET note = 'x' WHERE id = 1;
CREATE VIEW h AS SELECT * FROM h_renamed;
-- changes: h_renamed 0 1 0
CLUSTER i USING i_pkey;
DO $$ BEGIN EXECUTE format('DELETE FROM %I WHERE id < 4', 'j'); END $$;
-- changes: j 0 0 3
UPDATE k SET note = 'fixed' WHERE id = 1;
-- changes: k 0 1 0

CREATE INDEX l_zip_name ON l (zip, name);
CREATE INDEX l_name_alone ON l (name);
DROP INDEX l_zip, l_name;
DROP TRIGGER l_audit ON l;

LOCK TABLE m;
CREATE TABLE m_new (LIKE m INCLUDING ALL);
INSERT INTO m_new SELECT * FROM m;
DROP TABLE m;
ALTER TABLE m_new RENAME TO m;
CREATE TRIGGER m_audit AFTER INSERT ON m FOR EACH ROW EXECUTE FUNCTION audit();
ALTER PUBLICATION feed ADD TABLE m;

ALTER TABLE n ALTER note TYPE varchar(100) COLLATE "C", ALTER total DROP DEFAULT, ALTER total DROP NOT NULL;
-- The gate file retires it.
ALTER TABLE o DROP note, ADD note text;
-- changes: o 0 30 0

DELETE FROM p_child WHERE parent = 1;
DELETE FROM p WHERE id = 1;
-- changes: p 0 0 1
-- changes: p_child 0 0 4
ALTER TABLE q_child DROP CONSTRAINT q_child_other_fkey;
SET session_replication_role = replica;
INSERT INTO s_child VALUES (21, 11, NULL);
INSERT INTO s VALUES (11, 'late');
RESET session_replication_role;
-- changes: s 1 0 0
-- changes: s_child 1 0 0

ALTER TABLE no_key ALTER total TYPE numeric(20, 6);
DELETE FROM no_key WHERE mood = 'sad';
-- changes: no_key 0 0 13
DROP TABLE parts_old;
-- changes: parts 0 0 10
CREATE TABLE extra AS SELECT id FROM model;
-- changes: extra 40 0 0
CREATE OR REPLACE VIEW own_rows WITH (security_invoker = on) AS SELECT id, mood FROM model;
ALTER VIEW first_rows RESET (check_option);
ALTER TABLE staging SET UNLOGGED;
ALTER TABLE staging SET LOGGED;

ALTER TABLE spans ALTER took TYPE interval(3), ALTER rates TYPE numeric(12, 5)[], ALTER tags TYPE text[],
    ALTER host TYPE cidr;
