-- expect: offline orders write 5
CREATE FUNCTION one_at_a_time() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN PERFORM pg_advisory_xact_lock(NEW.customer_id); RETURN NEW; END $$;
CREATE TRIGGER one_at_a_time AFTER INSERT ON orders FOR EACH ROW EXECUTE FUNCTION one_at_a_time();
BEGIN;
SELECT pg_advisory_xact_lock(1717);
SELECT pg_sleep(60);
