ALTER TABLE customers ADD fax text;
CREATE VIEW large_orders AS SELECT id FROM orders WHERE total > 100;
