//! The identifiers in some SQL.

use std::collections::HashSet;

use super::{Dialect, Statement};

/// The names in some SQL and the words in its strings, which may be code, in lower case. Keywords are among them, and
/// comments are not. They tell what it may refer to, and so where to look; what it does is in its operations.
#[derive(Clone, Debug, Default)]
pub struct Identifiers(HashSet<String>);

fn words(text: &str) -> impl Iterator<Item = String> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty()).map(str::to_lowercase)
}

impl Identifiers {
    pub fn in_code(dialect: Dialect, code: &str) -> Self {
        Self(dialect.all_tokens(code).iter().flat_map(|token| words(token.text)).collect())
    }

    /// What comes after the first 64 KiB of an `INSERT` is rows.
    pub fn of<'a>(statements: impl IntoIterator<Item = &'a Statement>) -> Self {
        let of_one = |statement: &Statement| {
            let most = if matches!(statement.operation(), super::Operation::Insert(_)) { 1 << 16 } else { 8 << 20 };
            Self::in_code(statement.dialect, &statement.sql[..statement.sql.floor_char_boundary(most)]).0
        };
        Self(statements.into_iter().flat_map(of_one).collect())
    }

    pub fn add(&mut self, more: Self) {
        self.0.extend(more.0);
    }

    /// A name that needs quotes is looked for word by word.
    pub fn contains(&self, name: &str) -> bool {
        words(name).all(|word| self.0.contains(&word))
    }
}
