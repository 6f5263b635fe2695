-- snapshot:
CREATE TABLE narrowed (id int PRIMARY KEY, a int) SELECT seq AS id, seq AS a FROM seq_1_to_2;
CREATE TABLE granted (id int PRIMARY KEY, a int) SELECT seq AS id, seq AS a FROM seq_1_to_2;
CREATE TABLE shown (id int PRIMARY KEY, a int) SELECT seq AS id, seq AS a FROM seq_1_to_2;
CREATE TABLE parent (id int PRIMARY KEY, a int) SELECT seq AS id, seq AS a FROM seq_1_to_2;
CREATE TABLE frozen (id int PRIMARY KEY, a int) SELECT seq AS id, seq AS a FROM seq_1_to_2;
CREATE TABLE reloaded (id int PRIMARY KEY, a int) SELECT seq AS id, seq AS a FROM seq_1_to_2;
CREATE TABLE ruled (id int PRIMARY KEY, a int) SELECT seq AS id, seq AS a FROM seq_1_to_2;
CREATE TABLE keyed (id int PRIMARY KEY, a int, UNIQUE once (a)) SELECT id, a FROM shown;
CREATE TABLE swapped (id int PRIMARY KEY, a int, b int) SELECT id, a, 9 AS b FROM shown;
CREATE TABLE listed (id int PRIMARY KEY, a enum('x', 'y')) SELECT id, 'x' AS a FROM shown;
CREATE TABLE searched (id int PRIMARY KEY, a text, FULLTEXT words (a)) SELECT id, 'x' AS a FROM shown;
CREATE TABLE products (sku varchar(9) COLLATE utf8mb4_general_ci PRIMARY KEY) SELECT 'x' AS sku;
CREATE TABLE stock (id int PRIMARY KEY, sku varchar(9) COLLATE utf8mb4_general_ci) SELECT 1 AS id, 'x' AS sku;
CREATE VIEW emptied AS SELECT id FROM shown;
CREATE VIEW writable AS SELECT id, a FROM shown;
CREATE PROCEDURE recalled(a int) SELECT 1;
CREATE PROCEDURE failing() SELECT max(a) FROM narrowed;
GRANT SELECT, INSERT ON granted TO app;


-- migration:
CREATE OR REPLACE VIEW emptied AS SELECT id FROM shown WHERE a > 9;
CREATE TABLE unknown (id int, FOREIGN KEY (id) REFERENCES parent (id)) SELECT 1 AS id;
CREATE TRIGGER keep BEFORE UPDATE ON frozen FOR EACH ROW SET NEW.a = OLD.a;
ALTER TABLE swapped CHANGE a b int, CHANGE b a int;
TRUNCATE reloaded;
INSERT INTO reloaded VALUES (1, 1), (2, 2);
ALTER TABLE listed MODIFY a enum('x');
ALTER TABLE stock MODIFY sku varchar(9) COLLATE utf8mb4_unicode_ci;
ALTER USER batch ACCOUNT LOCK;
ALTER TABLE narrowed DROP a;
UPDATE ruled SET a = 1 WHERE id = 2;
ALTER TABLE ruled ADD CHECK (a < 2);
ALTER TABLE keyed DROP KEY once;
ALTER TABLE searched DROP KEY words;
REVOKE INSERT ON granted FROM app;
CREATE OR REPLACE VIEW writable AS SELECT DISTINCT id, a FROM shown;
CREATE OR REPLACE PROCEDURE recalled(a int, b int) SELECT 1;
