-- expect: pass
-- warnings: not-checked
-- why: the updates that are tried afterwards time out, which the run must say
-- migration-gate: no-transaction
CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_sleep(30); RETURN NEW; END $$;
CREATE TRIGGER slow BEFORE UPDATE ON orders FOR EACH STATEMENT EXECUTE FUNCTION dawdle();
SELECT pg_sleep(3);
ALTER TABLE orders ADD COLUMN source text;
