-- expect: pass
-- why: no query reaches the table under its new name; it is small, so that the copy is far inside the budget
BEGIN;
LOCK TABLE "Bücher"."Übersicht ""alt""; --";
CREATE TABLE "Bücher".fresh (LIKE "Bücher"."Übersicht ""alt""; --" INCLUDING ALL);
INSERT INTO "Bücher".fresh TABLE "Bücher"."Übersicht ""alt""; --";
ALTER TABLE "Bücher"."Übersicht ""alt""; --" RENAME TO retired;
ALTER TABLE "Bücher".fresh RENAME TO "Übersicht ""alt""; --";
COMMIT;
BEGIN;
DELETE FROM "Bücher".retired WHERE "select" < 100;
SELECT pg_sleep(3);
COMMIT;
