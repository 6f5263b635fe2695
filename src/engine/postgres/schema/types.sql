WITH RECURSIVE types AS (
    SELECT t.*, CASE WHEN typtype = 'd' THEN typbasetype ELSE coalesce(rngsubtype, typelem) END AS inner_type
    FROM pg_type t LEFT JOIN pg_range ON rngtypid = t.oid
), used (oid) AS (
    SELECT atttypid FROM pg_attribute WHERE attrelid IN :relations AND attnum > 0
    UNION SELECT inner_type FROM types JOIN used USING (oid)
)
SELECT t.oid AS owner, typname AS name, typcategory AS category, inner_type AS inner, typnotnull AS is_required,
    CASE WHEN typcategory = 'A' AND typtype = 'b' THEN 'A' ELSE typtype::text END AS class,
    format_type(typbasetype, typtypmod) AS base,
    ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder) AS labels,
    ARRAY(SELECT json_build_array(conname, pg_get_expr(conbin, 0)) FROM pg_constraint
          WHERE contypid = t.oid AND contype = 'c' ORDER BY conname) AS checks,
    (SELECT count(*) FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0 AND NOT attisdropped) AS fields
FROM types t JOIN used USING (oid)
