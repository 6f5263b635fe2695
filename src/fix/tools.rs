//! How the migration tools send a file.

use crate::migrations::Tool;

/// PostgreSQL runs such a file as one transaction, whatever the tool's switch says.
pub fn is_sent_whole(tool: Tool) -> bool {
    !matches!(tool, Tool::Plain | Tool::Flyway | Tool::Goose | Tool::SqlMigrate)
}

/// For a tool that ends a statement at any line that ends in a semicolon: the word that begins its marks.
pub fn mark_of_line_splitter(tool: Tool) -> Option<&'static str> {
    match tool {
        Tool::Goose => Some("+goose"),
        Tool::SqlMigrate => Some("+migrate"),
        _ => None,
    }
}

/// Keeps such a tool from cutting the `terminated` statement at a semicolon within it.
pub fn as_one_statement(tool: Tool, sql: &str, terminated: String) -> String {
    match mark_of_line_splitter(tool).filter(|_| sql.contains(';')) {
        Some(mark) => format!("-- {mark} StatementBegin\n{terminated}-- {mark} StatementEnd\n"),
        None => terminated,
    }
}
