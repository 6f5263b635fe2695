//! PostgreSQL's SQL as text.

pub mod roles;
pub mod script;
pub mod splitter;

pub use script::{statements, tokens};

pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
