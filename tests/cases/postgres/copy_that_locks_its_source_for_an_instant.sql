-- expect: pass
-- why: a statement that both inserts and locks rows is read as both
CREATE TABLE first_clicks (LIKE clicks);
INSERT INTO first_clicks SELECT * FROM clicks WHERE id < 3 FOR UPDATE;
