-- expect: offline drafts read 1
-- warnings: empty-table
ALTER TABLE drafts ADD COLUMN title text;
SELECT pg_sleep(60);
