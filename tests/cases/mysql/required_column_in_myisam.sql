-- expect: breaking visits.day 1
-- warnings: not-checked
-- why: a trigger of `pages` writes to it, and so no write to that can be tried
ALTER TABLE visits ADD COLUMN day INT NOT NULL;
