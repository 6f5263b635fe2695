-- expect: offline visits read 1
UPDATE visits SET page = page + SLEEP(60) WHERE id = 7;
