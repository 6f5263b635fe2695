-- expect: pass
-- warnings: not-checked
-- why: the old procedure commits, and so cannot be run
DROP PROCEDURE touch_in_steps;
CREATE PROCEDURE touch_in_steps(steps integer DEFAULT 1) LANGUAGE plpgsql AS $$ BEGIN RAISE 'called'; END $$;
