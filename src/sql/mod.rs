//! SQL as text, with no I/O: tokens, splitters, statements and their operations, quoting and templates.

mod block;
mod cell;
pub mod cursor;
mod dialect;
mod identifiers;
pub mod lines;
pub mod logins;
pub mod mysql;
pub mod normalized_query;
pub mod operation;
mod parse;
pub mod postgres;
pub mod roles;
mod row_filter;
pub mod statement;
mod stored_code;
mod template;
pub mod tokens;
pub mod whole_rows;

pub use cell::{Cell, Row};
pub use cursor::Cursor;
pub use dialect::Dialect;
pub use identifiers::Identifiers;
pub use operation::Operation;
pub use parse::Parsed;
pub use row_filter::RowFilter;
pub use statement::{Effect, ScriptError, Statement};
pub use stored_code::StoredCode;
pub use template::{Placeholder, Template};

use crate::model::{Family, Flavour};

/// What reads a script on its way to the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reader {
    /// `psql` or `mysql`, with their own commands, such as `DELIMITER`.
    Client,
    /// Nothing: a driver hands the text over, and the server finds the statements in it.
    Server,
}

pub fn split(flavour: Flavour, script: &str, reader: Reader) -> Result<Vec<Statement>, ScriptError> {
    let dialect = Dialect(flavour);
    let mut statements = match dialect.family() {
        Family::Postgres => postgres::statements(script, reader)?,
        Family::Mysql => mysql::statements(dialect, script, reader)?,
    };
    let mut stored = StoredCode::new(dialect, &|_| None);
    statements.iter_mut().for_each(|statement| statement.follow_code(&mut stored));
    Ok(statements)
}

/// Whether a schema change can be rolled back, so that a tool's transaction means something.
pub fn has_transactional_ddl(flavour: Flavour) -> bool {
    flavour == Flavour::Postgres
}
