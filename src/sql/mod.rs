//! SQL as text, with no I/O: tokens, splitters, statements, quoting and templates.

mod cell;
mod dialect;
pub mod lines;
pub mod logins;
pub mod mysql;
pub mod normalized_query;
pub mod postgres;
mod row_filter;
pub mod statement;
mod template;
pub mod tokens;
mod words;

pub use cell::{Cell, Row};
pub use dialect::Dialect;
pub use row_filter::RowFilter;
pub use statement::{Effect, ScriptError, Statement};
pub use template::{Placeholder, Template};
pub use words::Words;

use crate::model::Flavour;

/// What reads a script on its way to the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reader {
    /// `psql` or `mysql`, with their own commands, such as `DELIMITER`.
    Client,
    /// Nothing: a driver hands the text over, and the server finds the statements in it.
    Server,
}

pub fn split(flavour: Flavour, script: &str, reader: Reader) -> Result<Vec<Statement>, ScriptError> {
    let mut statements = match flavour {
        Flavour::Postgres => postgres::statements(script, reader)?,
        Flavour::Mysql | Flavour::Mariadb => mysql::statements(script, reader)?,
    };
    row_filter::lend_filters_to_calls(&mut statements);
    Ok(statements)
}

/// Whether a schema change can be rolled back, so that a tool's transaction means something.
pub fn has_transactional_ddl(flavour: Flavour) -> bool {
    flavour == Flavour::Postgres
}
