//! What a step checks about the role, and about the steps before it: a client may have gone on after an error.

use super::quoting::{DIALECT, do_block, literal};
use super::table::Table;
use crate::fix::rewrite::{Part, indented};

/// Statements of PL/pgSQL, as whole lines of a block.
pub fn lines(statements: &[String]) -> String {
    statements.iter().map(|code| format!("    {};\n", indented(DIALECT, code, 4))).collect()
}

pub fn block(words: &str, statements: &[String]) -> Part {
    Part::new(words, do_block(&format!("BEGIN\n{}END", lines(statements))))
}

/// PL/pgSQL.
pub fn stop_if(condition: &str, message: &str) -> String {
    format!("IF {condition} THEN\n    RAISE {};\nEND IF", literal(&message.replace('%', "%%")))
}

pub fn stop_if_not_ready(condition: &str) -> String {
    stop_if(&indented(DIALECT, condition, 4), "An earlier step has not ended; run this again from its first step")
}

pub fn stop_unless_all(conditions: &[String]) -> String {
    stop_if_not_ready(&format!("({}) IS NOT TRUE", conditions.join("\nAND ")))
}

pub fn unless_done(conditions: &[String]) -> Part {
    block("Goes on only if the steps before it have ended.", &[stop_unless_all(conditions)])
}

pub fn rights_check(rights: &[String]) -> Option<Part> {
    (!rights.is_empty()).then(|| block("Checks first for the rights that later steps need.", rights))
}

/// For a function or a table of the script's own.
pub fn may_create_beside(table: &Table) -> String {
    format!(
        "IF NOT (SELECT has_schema_privilege(relnamespace, 'CREATE') FROM pg_class WHERE oid = to_regclass({})) THEN
    RAISE 'This needs CREATE on the schema for its helpers, and % lacks that', current_user;
END IF",
        literal(table.sql())
    )
}
