-- A shop with one of each kind of table that a probe must cope with.
CREATE TABLE digits (d INT PRIMARY KEY);
INSERT INTO digits VALUES (0), (1), (2), (3), (4), (5), (6), (7), (8), (9);
CREATE TABLE clicks (id INT AUTO_INCREMENT PRIMARY KEY, count INT NOT NULL DEFAULT 0);
INSERT INTO clicks (id)
SELECT 1 + a.d + 10 * b.d + 100 * c.d + 1000 * d.d + 10000 * e.d AS n FROM digits a, digits b, digits c, digits d, digits e ORDER BY n;

CREATE TABLE customers (
    id     BIGINT AUTO_INCREMENT PRIMARY KEY,
    email  VARCHAR(80) NOT NULL UNIQUE,
    name   VARCHAR(80) NOT NULL,
    note   VARCHAR(80),
    domain VARCHAR(80) AS (SUBSTRING_INDEX(email, '@', -1)) VIRTUAL
);
INSERT INTO customers (id, email, name) SELECT id, CONCAT('secret', id, '@example.com'), CONCAT('Secret', id % 50) FROM clicks WHERE id <= 2000;

CREATE TABLE orders (
    id          INT AUTO_INCREMENT PRIMARY KEY,
    customer_id BIGINT NOT NULL,
    total       INT NOT NULL,
    KEY orders_total (total),
    FOREIGN KEY (customer_id) REFERENCES customers (id)
);
INSERT INTO orders SELECT id, 1 + id % 2000, id * 10 FROM clicks WHERE id <= 5000;

CREATE TABLE ledger (entry VARCHAR(40) NOT NULL);
INSERT INTO ledger SELECT CONCAT('entry ', id) FROM clicks WHERE id <= 500;

CREATE TABLE `Übersicht ``alt``` (`größe` VARCHAR(10) CHARACTER SET latin1, `key` BINARY(2), day DATE, note INT, PRIMARY KEY (`größe`, `key`, day));
INSERT INTO `Übersicht ``alt``` SELECT CONCAT('ä''', id % 7), X'ff00', DATE('2020-01-01') + INTERVAL id DAY, id FROM clicks WHERE id <= 9000;

CREATE TABLE drafts (id INT PRIMARY KEY);

-- What a trigger writes here stays, even when the write that fired it rolls back.
CREATE TABLE visits (id INT AUTO_INCREMENT PRIMARY KEY, page INT NOT NULL) ENGINE = MyISAM;
INSERT INTO visits SELECT id, id FROM clicks WHERE id <= 500;
CREATE TABLE pages (id INT AUTO_INCREMENT PRIMARY KEY, title VARCHAR(40));
INSERT INTO pages SELECT id, 'page' FROM clicks WHERE id <= 500;
CREATE TRIGGER page_changed AFTER UPDATE ON pages FOR EACH ROW INSERT INTO visits (page) VALUES (NEW.id);
CREATE TRIGGER page_added AFTER INSERT ON pages FOR EACH ROW INSERT INTO visits (page) VALUES (NEW.id);

DROP TABLE digits;
