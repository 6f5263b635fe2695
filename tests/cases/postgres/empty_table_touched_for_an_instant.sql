-- expect: pass
-- warnings: empty-table
CREATE INDEX CONCURRENTLY ON drafts (id);
