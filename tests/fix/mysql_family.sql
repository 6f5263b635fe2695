-- A table that is its own parent, has children, and has triggers that write elsewhere.
CREATE TABLE digits (d INT PRIMARY KEY);
INSERT INTO digits VALUES (0), (1), (2), (3), (4), (5), (6), (7), (8), (9);
CREATE TABLE teams (
    id INT PRIMARY KEY, parent INT, name VARCHAR(20) NOT NULL, score INT, revision INT NOT NULL DEFAULT 1,
    KEY by_parent (parent), CONSTRAINT team_parent FOREIGN KEY (parent) REFERENCES teams (id) ON DELETE SET NULL
);
INSERT INTO teams (id, name, score)
SELECT 1 + a.d + 10 * b.d + 100 * c.d + 1000 * e.d + 10000 * f.d, CONCAT('t', a.d, b.d), c.d
FROM digits a, digits b, digits c, digits e, digits f WHERE f.d * 10 + e.d < 12;
UPDATE teams SET parent = id + 1 WHERE id MOD 7 = 0;
CREATE TABLE members (id INT PRIMARY KEY, team INT NOT NULL, FOREIGN KEY (team) REFERENCES teams (id) ON DELETE CASCADE);
INSERT INTO members SELECT id, id FROM teams WHERE id MOD 10 = 0;
CREATE TABLE history (team INT NOT NULL, what VARCHAR(20) NOT NULL);
CREATE TABLE totals (id INT PRIMARY KEY, teams INT NOT NULL);
INSERT INTO totals VALUES (1, 12000);
CREATE TRIGGER `revise` BEFORE UPDATE ON `teams` FOR EACH ROW
SET NEW.revision = -- the row's next
    OLD.revision /* never NULL */ + 1;
CREATE TRIGGER `count_in` AFTER INSERT ON `teams` FOR EACH ROW
UPDATE totals SET teams = teams + 1;
CREATE TRIGGER `log_new` AFTER INSERT ON `teams` FOR EACH ROW
INSERT INTO history VALUES (NEW.id, 'it''s new');
