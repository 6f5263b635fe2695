-- expect: pass
-- why: only a copy of a row overlaps it
ALTER TABLE orders ADD EXCLUDE USING gist (int4range(total, total + 1) WITH &&);
