-- expect: pass
-- warnings: open-transaction
BEGIN;
ALTER TABLE orders ADD COLUMN source text;
