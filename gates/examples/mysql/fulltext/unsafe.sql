ALTER TABLE emails_text CONVERT TO CHARACTER SET utf8mb4, ADD FULLTEXT INDEX emails_search (description);
