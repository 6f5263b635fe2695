//! SQL for the hashes by which a script recognises a definition.

/// A short hash of a definition, without the casts, brackets, quotes and schemas that each server spells its own way.
pub fn fingerprint(definition: &str) -> String {
    format!(
        r#"left(md5(regexp_replace({definition},
        '::[a-z_0-9 ."]+|[a-z_]\w*[.]|[][\s()"]', '', 'g')), 6)"#
    )
}

/// Of a row of `pg_index`.
pub fn index_fingerprint() -> String {
    fingerprint("indisunique || split_part(pg_get_indexdef(indexrelid), ' USING ', 2)")
}
