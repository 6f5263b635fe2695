ALTER TABLE customers ADD ${column} text;
