//! MySQL's and MariaDB's SQL as text.

pub(super) mod parser;
pub mod script;
pub mod show_create;
pub mod splitter;
pub mod user_variables;

pub use script::{statements, tokens};

pub fn quote(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// A string that means the same in every `sql_mode`.
pub fn literal(text: &str) -> String {
    match text.contains('\\') {
        true => format!("_utf8mb4 X'{}'", text.bytes().map(|byte| format!("{byte:02x}")).collect::<String>()),
        false => format!("'{}'", text.replace('\'', "''")),
    }
}
