//! A script as one migration of the tool at hand, so that it works when it is pasted.

use super::statement::Script;
use crate::migrations::Tool;
use crate::model::Flavour;
use crate::sql::Dialect;

/// Whether `migration-gate fix` knows the tool's layout.
pub fn fix_can_write(tool: Tool) -> bool {
    use Tool::*;
    [Plain, Flyway, GolangMigrate, Goose, Dbmate, Sqlx, Diesel, Prisma, Drizzle, SqlMigrate].contains(&tool)
}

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

/// None where it would take several migrations, or the tool cannot run it at all. `settings` come first.
pub(super) fn in_words_of(tool: Tool, dialect: Dialect, settings: &[&str], script: &Script) -> Option<String> {
    // CONCURRENTLY waits for older transactions with no query behind it, so a lock timeout would only cancel it.
    let timeout = settings.iter().copied().rfind(|sql| dialect.tokens(sql).contains(&["lock_timeout"]));
    let mut statements = settings.to_vec();
    for sql in &script.statements {
        match timeout.filter(|_| dialect.tokens(sql).contains(&["concurrently"])) {
            Some(timeout) => statements.extend(["SET lock_timeout = 0", sql, timeout]),
            None => statements.push(sql),
        }
    }
    let is_postgres = dialect.0 == Flavour::Postgres;
    let commits = is_postgres && script.needs_no_transaction;
    if !fix_can_write(tool) || (commits && (tool == Tool::Drizzle || (is_sent_whole(tool) && statements.len() > 1))) {
        return None;
    }
    let statement = |sql: &&str| match tool {
        Tool::Plain | Tool::Flyway if !is_postgres && sql.contains(";\n") => {
            format!("DELIMITER //\n{sql} //\nDELIMITER ;\n")
        }
        _ => as_one_statement(tool, sql, format!("{sql};\n")),
    };
    let between = if tool == Tool::Drizzle { "--> statement-breakpoint\n" } else { "" };
    let body = statements.iter().map(statement).collect::<Vec<_>>().join(between);
    let (head, tail) = match (tool, commits) {
        (Tool::Plain, true) => ("-- migration-gate: no-transaction\n", ""),
        (Tool::Sqlx, true) => ("-- no-transaction\n", ""),
        (Tool::Goose, true) => ("-- +goose NO TRANSACTION\n-- +goose Up\n", ""),
        (Tool::Goose, false) => ("-- +goose Up\n", ""),
        (Tool::SqlMigrate, true) => ("-- +migrate Up notransaction\n", ""),
        (Tool::SqlMigrate, false) => ("-- +migrate Up\n", ""),
        (Tool::Dbmate, true) => ("-- migrate:up transaction:false\n", "-- migrate:down\n"),
        (Tool::Dbmate, false) => ("-- migrate:up\n", "-- migrate:down\n"),
        (Tool::Diesel, true) => ("-- Put `run_in_transaction = false` in a metadata.toml beside this file.\n", ""),
        // It sees by itself that a lone CREATE INDEX CONCURRENTLY needs no transaction.
        (Tool::Flyway, true) if statements.len() > 1 || !body.to_uppercase().starts_with("CREATE") => {
            ("-- Put `executeInTransaction=false` in a file with this one's name and .conf after it.\n", "")
        }
        _ => ("", ""),
    };
    Some(format!("{head}{body}{tail}"))
}
