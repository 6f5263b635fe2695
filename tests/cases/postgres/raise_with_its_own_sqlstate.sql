-- expect: pass
-- why: only made-up values break the rule, and the table has no row to say more
-- warnings: empty-table
CREATE FUNCTION known() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN IF NEW.id <> 424242 THEN RAISE SQLSTATE 'SH001'; END IF; RETURN NEW; END $$;
CREATE TRIGGER known BEFORE INSERT ON drafts FOR EACH ROW EXECUTE FUNCTION known();
