-- expect: offline Übersicht `alt` write 4
SELECT `größe`, day INTO @size, @day FROM `Übersicht ``alt``` ORDER BY `größe` DESC, day DESC LIMIT 1 OFFSET 5;
PREPARE hidden FROM 'UPDATE `Übersicht ``alt``` SET note = 0 WHERE `größe` = ? AND `key` = X''ff00'' AND day = ?';
SET TRANSACTION ISOLATION LEVEL READ COMMITTED; BEGIN;
EXECUTE hidden USING @size, @day;
DO SLEEP(60);
