//! Grants are copied from the catalog when the script runs, since each environment has its own roles.

use super::quoting::literal;

/// PL/pgSQL. `from` is a table or a sequence, and `to` what `GRANT ... ON` takes.
pub fn copy_of_relation(from: &str, to: &str) -> String {
    let source = format!("pg_class, aclexplode(relacl) WHERE oid = {}::regclass", literal(from));
    copy("''", to, &source)
}

/// `column` is the name of one, with the SQL of the column that gets its grants. None stands for each and its namesake.
pub fn copy_of_columns(from: &str, to: &str, column: Option<(&str, &str)>) -> String {
    let (only, list) = match column {
        Some((name, new)) => (format!("attname = {}", literal(name)), literal(&format!("({new})"))),
        None => ("NOT attisdropped".to_owned(), "format('(%I)', attname)".to_owned()),
    };
    let source = format!("pg_attribute, aclexplode(attacl) WHERE attrelid = {}::regclass AND {only}", literal(from));
    copy(&list, to, &source)
}

fn copy(columns: &str, to: &str, source: &str) -> String {
    format!(
        "EXECUTE (SELECT coalesce(string_agg(concat_ws(' ', 'GRANT', privilege_type, {columns}, 'ON', {},
    'TO', coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC'),
    CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END), ';'), '')
    FROM {source})",
        literal(to)
    )
}

/// PL/pgSQL that gives an object, such as `VIEW v`, to the owner of a table.
pub fn give_to_owner_of(table: &str, object: &str) -> String {
    format!(
        "EXECUTE {} || (SELECT relowner::regrole FROM pg_class WHERE oid = {}::regclass)",
        literal(&format!("ALTER {object} OWNER TO ")),
        literal(table)
    )
}
