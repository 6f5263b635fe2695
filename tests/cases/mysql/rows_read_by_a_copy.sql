-- expect: offline clicks write 3
CREATE TABLE archive LIKE clicks;
BEGIN;
INSERT INTO archive SELECT * FROM clicks WHERE id BETWEEN 50000 AND 50010;
DO SLEEP(60);
