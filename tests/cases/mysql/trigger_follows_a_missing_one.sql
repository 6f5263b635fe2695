-- expect: failed HY000 1
-- why: MariaDB's number for this is MySQL's for an idle session that was ended
CREATE TRIGGER late AFTER UPDATE ON orders FOR EACH ROW FOLLOWS absent SET @seen = 1;
