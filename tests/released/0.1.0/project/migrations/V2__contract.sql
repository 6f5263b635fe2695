DROP VIEW large_orders;
ALTER TABLE customers DROP fax;
