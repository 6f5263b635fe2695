-- expect: offline Übersicht "alt"; -- write 1
UPDATE "Bücher"."Übersicht ""alt""; --" SET "größe" = 'y' WHERE "select" = 77;
SELECT pg_sleep(60);
