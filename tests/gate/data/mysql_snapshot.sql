-- Each case has tables of its own, so that one run tries many.
CREATE TABLE model (
    id INT AUTO_INCREMENT PRIMARY KEY, name VARCHAR(40) NOT NULL, note VARCHAR(40) DEFAULT 'none',
    total DECIMAL(12, 4) NOT NULL DEFAULT 0, seen DATETIME(3), small FLOAT, zip VARCHAR(5),
    mood ENUM('sad', 'fine', 'glad'), code VARCHAR(8) COLLATE utf8mb4_bin,
    edited TIMESTAMP NOT NULL DEFAULT CURRENT_TIMESTAMP ON UPDATE CURRENT_TIMESTAMP, KEY by_zip (zip)
) CHARSET utf8mb4 COLLATE utf8mb4_general_ci;
SET NAMES utf8mb4;
INSERT INTO model
WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 40)
SELECT n, CONCAT('secret name ', n), IF(n % 4 > 0, CONCAT('żółć ', n), NULL), n * 1.0137,
    TIMESTAMP '2024-01-01 00:00:00.250' + INTERVAL n HOUR, n / 10, LPAD(n, 2, '0'), 1 + n % 3,
    CONCAT(IF(n % 2, 'k', 'K'), n DIV 2), '2020-01-01'
FROM numbers;
DELIMITER //
CREATE PROCEDURE copy_model(letters TEXT)
BEGIN
    WHILE letters <> '' DO
        SET @create = CONCAT('CREATE TABLE ', LEFT(letters, 1), ' LIKE model');
        SET @fill = CONCAT('INSERT INTO ', LEFT(letters, 1), ' SELECT * FROM model');
        PREPARE step FROM @create; EXECUTE step;
        PREPARE step FROM @fill; EXECUTE step;
        SET letters = SUBSTRING(letters, 2);
    END WHILE;
END //
CREATE PROCEDURE purge_parents() DELETE FROM p WHERE id <= 5 //
DELIMITER ;
CALL copy_model('abcdefghijk');
ALTER TABLE k AUTO_INCREMENT = 5000;
CREATE TRIGGER k_audit BEFORE INSERT ON k FOR EACH ROW SET NEW.name = TRIM(NEW.name);

CREATE TABLE p (id INT PRIMARY KEY);
CREATE TABLE p_child (id INT PRIMARY KEY, parent INT, FOREIGN KEY (parent) REFERENCES p (id) ON DELETE CASCADE);
CREATE TABLE q (id INT PRIMARY KEY);
CREATE TABLE q_child (id INT PRIMARY KEY, parent INT, FOREIGN KEY (parent) REFERENCES q (id) ON DELETE CASCADE);
INSERT INTO p SELECT id FROM model WHERE id <= 10;
INSERT INTO q SELECT id FROM model WHERE id <= 10;
INSERT INTO p_child SELECT id, 1 + id % 5 FROM model;
INSERT INTO q_child SELECT id, 1 + id % 5 FROM model;
SET foreign_key_checks = 0;
INSERT INTO q_child VALUES (41, 99);
SET foreign_key_checks = 1;

CREATE TABLE misread (id INT PRIMARY KEY, title VARCHAR(20)) CHARSET latin1;
INSERT INTO misread VALUES (1, _latin1 X'436166C3A9'), (2, 'plain');
CREATE TABLE no_key AS SELECT name, total FROM model;
CREATE TABLE plain (id INT PRIMARY KEY, total DECIMAL(12, 4)) ENGINE MyISAM AS SELECT id, total FROM model;
CREATE TABLE products (sku VARCHAR(20) PRIMARY KEY) CHARSET utf8mb4 COLLATE utf8mb4_general_ci;
CREATE TABLE stock (id INT PRIMARY KEY, product_sku VARCHAR(20)) CHARSET utf8mb4 COLLATE utf8mb4_general_ci;
INSERT INTO products VALUES ('one');
INSERT INTO stock VALUES (1, 'one');
CREATE SQL SECURITY INVOKER VIEW own_rows AS SELECT id FROM model;
CREATE TABLE staging AS SELECT id FROM model;
CREATE TABLE r (id INT PRIMARY KEY, zip VARCHAR(5));
CREATE TABLE r_child (id INT PRIMARY KEY, FOREIGN KEY (id) REFERENCES r (id) ON DELETE CASCADE);
INSERT INTO r SELECT id, NULL FROM model;
INSERT INTO r_child SELECT id FROM model;

CREATE TABLE t (id INT PRIMARY KEY);
CREATE TABLE stripped (
    id INT PRIMARY KEY, parent INT, amount INT NOT NULL,
    CONSTRAINT stripped_parent FOREIGN KEY (parent) REFERENCES t (id), CONSTRAINT stripped_amount CHECK (amount > 0)
);
CREATE TABLE repeated (
    id INT PRIMARY KEY, parent INT, amount INT NOT NULL,
    CONSTRAINT repeated_parent FOREIGN KEY (parent) REFERENCES t (id), CONSTRAINT repeated_amount CHECK (amount > 0)
);
CREATE TABLE relaxed (
    id INT PRIMARY KEY, parent INT, amount INT NOT NULL,
    CONSTRAINT relaxed_parent FOREIGN KEY (parent) REFERENCES t (id), CONSTRAINT relaxed_amount CHECK (amount > 0)
);
