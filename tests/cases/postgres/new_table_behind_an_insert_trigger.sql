-- expect: offline order_log write 5
CREATE TABLE order_log (id integer);
CREATE FUNCTION log_order() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO order_log VALUES (NEW.id); RETURN NEW; END $$;
CREATE TRIGGER logged AFTER INSERT ON orders FOR EACH ROW EXECUTE FUNCTION log_order();
BEGIN;
CREATE INDEX ON order_log (id);
SELECT pg_sleep(60);
