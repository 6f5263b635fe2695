//! PostgreSQL's SQL as text.

pub mod index_definition;
pub(super) mod parser;
pub mod script;
pub mod splitter;

pub use script::{statements, tokens};

pub const DIALECT: super::Dialect = super::Dialect(crate::model::Flavour::Postgres);

pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
