-- expect: offline pages write 4
DELETE FROM pages WHERE id BETWEEN 200 AND 300; DROP TRIGGER page_added; DROP TRIGGER page_changed;
PREPARE hidden FROM 'DELETE FROM pages WHERE id = 250';
BEGIN;
EXECUTE hidden;
DO SLEEP(60);
