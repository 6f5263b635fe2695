-- expect: failed 22012 14
/* one; /* two; */ three; */
CREATE TABLE notes (id integer, body text DEFAULT E'it\'s; fine');
CREATE FUNCTION sign_of(n integer) RETURNS text BEGIN ATOMIC
    SELECT 1;
    SELECT CASE WHEN n < 0 THEN '-' ELSE $a$+;$$$a$ END;
END;
COPY notes FROM stdin;
1	a;b'c
2	\N
\.
DO $do$ BEGIN
    ASSERT (SELECT count(*) FROM notes) = 2 AND (SELECT body FROM notes WHERE id = 1) = 'a;b''c' AND sign_of(1) = '+;$$';
END $do$;
SELECT 1 / 0
