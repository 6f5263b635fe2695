-- expect: pass
-- warnings: old-rows-break-rule
ALTER TABLE orders ADD CONSTRAINT large CHECK (total <> 1234) NOT VALID;
