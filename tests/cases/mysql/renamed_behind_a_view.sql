-- expect: pass
-- warnings: transient-break

RENAME TABLE orders TO purchases;
CREATE VIEW orders AS SELECT * FROM purchases;
