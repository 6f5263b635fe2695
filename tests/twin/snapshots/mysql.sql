-- One of each kind of rule that generated rows must keep.
CREATE TABLE digits (d INT PRIMARY KEY);
INSERT INTO digits VALUES (0), (1), (2), (3), (4), (5), (6), (7), (8), (9);
CREATE TABLE numbers (n INT PRIMARY KEY);
INSERT INTO numbers
SELECT 1 + a.d + 10 * b.d + 100 * c.d + 1000 * d.d + 10000 * e.d FROM digits a, digits b, digits c, digits d, digits e WHERE e.d < 2;

CREATE TABLE countries (code CHAR(2) PRIMARY KEY, name TEXT NOT NULL);
INSERT INTO countries VALUES ('de', 'Germany'), ('ci', 'Côte d''Ivoire\n\\');

CREATE TABLE customers (
    id       BIGINT AUTO_INCREMENT PRIMARY KEY,
    email    VARCHAR(80) NOT NULL UNIQUE CHECK (email LIKE '%@%'),
    country  CHAR(2) NOT NULL,
    discount TINYINT NOT NULL CHECK (discount BETWEEN 0 AND 100),
    tags     SET ('a', 'b'),
    token    BINARY(16) NOT NULL UNIQUE,
    profile  JSON,
    sponsor  BIGINT,
    FOREIGN KEY (country) REFERENCES countries (code),
    FOREIGN KEY (sponsor) REFERENCES customers (id)
);
INSERT INTO customers
SELECT n, CONCAT('c', n, '@example.test'), IF(n % 10 = 0, 'ci', 'de'), n % 30, 'a,b', UNHEX(LEFT(SHA2(n, 256), 32)),
       IF(n % 4 = 0, JSON_OBJECT('name', SHA2(n, 224)), NULL), NULLIF(n DIV 2, 0)
FROM numbers WHERE n <= 3000 ORDER BY n;

CREATE TABLE orders (
    id        INT AUTO_INCREMENT PRIMARY KEY,
    customer  BIGINT NOT NULL,
    state     ENUM ('new', 'paid', 'sent') NOT NULL,
    channel   VARCHAR(10) NOT NULL CHECK (channel IN ('web', 'phone')),
    price     DECIMAL(8, 2) NOT NULL CHECK (price > 0),
    quantity  SMALLINT NOT NULL CHECK (quantity BETWEEN 1 AND 9),
    total     DECIMAL(12, 2) AS (price * quantity) STORED,
    placed_at DATETIME NOT NULL,
    sent_at   DATETIME,
    note      VARCHAR(200),
    CHECK (sent_at > placed_at),
    FOREIGN KEY (customer) REFERENCES customers (id)
);
INSERT INTO orders (id, customer, state, channel, price, quantity, placed_at, sent_at, note)
SELECT n, 1 + n % 3000, 1 + n % 3, ELT(1 + n % 2, 'web', 'phone'), 1 + n % 500, 1 + n % 9, '2024-01-01' + INTERVAL n MINUTE,
       IF(n % 3 = 2, '2024-01-02' + INTERVAL n MINUTE, NULL), IF(n % 4 > 0, SHA2(n, 256), NULL)
FROM numbers ORDER BY n;

CREATE TABLE `lines` (order_id INT, position SMALLINT, PRIMARY KEY (order_id, position), FOREIGN KEY (order_id) REFERENCES orders (id));
INSERT INTO `lines` SELECT (n + 2) DIV 3, 1 + n % 3 FROM numbers WHERE n <= 9000;
CREATE TABLE returns (
    order_id INT NOT NULL, position SMALLINT NOT NULL, FOREIGN KEY (order_id, position) REFERENCES `lines` (order_id, position)
);
INSERT INTO returns SELECT * FROM `lines` WHERE order_id % 6 = 0;

-- A cycle in which neither side may be NULL.
CREATE TABLE stores (id INT PRIMARY KEY, manager INT NOT NULL UNIQUE);
CREATE TABLE staff (id INT PRIMARY KEY, store INT NOT NULL, FOREIGN KEY (store) REFERENCES stores (id));
INSERT INTO stores SELECT n, n FROM numbers WHERE n <= 30;
INSERT INTO staff SELECT n, 1 + n % 30 FROM numbers WHERE n <= 200;
ALTER TABLE stores ADD FOREIGN KEY (manager) REFERENCES staff (id);

CREATE TABLE events (id BIGINT, day DATE, kind VARCHAR(20) NOT NULL, PRIMARY KEY (id, day))
PARTITION BY RANGE (YEAR(day)) (PARTITION events_2024 VALUES LESS THAN (2025), PARTITION events_rest VALUES LESS THAN MAXVALUE);
INSERT INTO events SELECT n, '2024-01-01' + INTERVAL n % 500 DAY, CONCAT('kind ', n % 7) FROM numbers WHERE n <= 10000;

CREATE TABLE documents (id INT PRIMARY KEY, body MEDIUMTEXT NOT NULL, scan BLOB NOT NULL);
INSERT INTO documents SELECT n, REPEAT(SHA2(n, 256), 190), REPEAT(UNHEX(SHA2(n, 256)), 125) FROM numbers WHERE n <= 1000 ORDER BY n;

CREATE TRIGGER closed BEFORE INSERT ON returns FOR EACH ROW SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'closed';
CREATE VIEW revenue AS SELECT state, sum(total) FROM orders GROUP BY 1;
DROP TABLE digits, numbers;
