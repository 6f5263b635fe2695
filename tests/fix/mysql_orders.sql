-- `ROWS` stands for how many rows each table gets, up to 20,000.
CREATE TABLE digits (d INT PRIMARY KEY);
INSERT INTO digits VALUES (0), (1), (2), (3), (4), (5), (6), (7), (8), (9);
CREATE TABLE orders (
    id INT AUTO_INCREMENT PRIMARY KEY, total BIGINT NOT NULL, placed TIMESTAMP NULL,
    touched TIMESTAMP NULL ON UPDATE CURRENT_TIMESTAMP
);
INSERT INTO orders (id, total, placed)
SELECT n, 7, '2024-05-06 12:00:00' FROM (
    SELECT 1 + a.d + 10 * b.d + 100 * c.d + 1000 * e.d + 10000 * f.d AS n
    FROM digits a, digits b, digits c, digits e, digits f WHERE f.d < 2
) AS numbers WHERE n <= ROWS;
CREATE TABLE prices (id INT PRIMARY KEY, cents INT NOT NULL);
INSERT INTO prices SELECT id, 7 FROM orders;
DROP TABLE digits;
