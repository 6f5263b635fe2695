//! Strings and blocks of code, as a script has them.

use crate::model::Flavour;
use crate::sql::Dialect;

pub const DIALECT: Dialect = Dialect(Flavour::Postgres);

/// A string that means the same whatever `standard_conforming_strings` is.
pub fn literal(text: &str) -> String {
    if text.contains('\\') { DIALECT.text(text) } else { format!("'{}'", text.replace('\'', "''")) }
}

/// Quotes a block of code with a tag that is not in it.
pub fn quoted_block(code: &str) -> String {
    let tag = (0..).map(|count| format!("${}$", "x".repeat(count))).find(|tag| !code.contains(tag)).unwrap_or_default();
    format!("{tag}\n{code}\n{tag}")
}

pub fn do_block(code: &str) -> String {
    format!("DO {}", quoted_block(code))
}
