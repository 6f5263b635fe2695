-- expect: pass
-- warnings: empty-table
ALTER TABLE drafts ADD COLUMN title TEXT;
