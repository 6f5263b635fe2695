-- Stands for last night's backup of a CRM, in the three-byte character set that loses emoji.
CREATE TABLE emails_text (
    email_id    INT AUTO_INCREMENT PRIMARY KEY,
    from_addr   VARCHAR(120) NOT NULL,
    description LONGTEXT,
    KEY emails_from (from_addr)
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb3;

INSERT INTO emails_text (email_id, from_addr, description)
WITH RECURSIVE digit (d) AS (SELECT 0 UNION ALL SELECT d + 1 FROM digit WHERE d < 99),
     counter (n) AS (SELECT 1 + a.d + 100 * b.d + 10000 * c.d FROM digit a, digit b, digit c WHERE c.d < 30)
SELECT n, CONCAT('customer', n, '@example.com'),
       CONCAT('Hello, my parcel ', n MOD 5000, ' has been waiting at the depot for three weeks. When will it come?')
FROM counter ORDER BY n;
