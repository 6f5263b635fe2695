ALTER TABLE customers RENAME name TO title;
