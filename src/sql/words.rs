//! The words of some SQL.

use std::collections::HashSet;

use super::Statement;

/// The words of some SQL. They tell where to look closely and whom to blame, and never decide a verdict.
#[derive(Debug, Default)]
pub struct Words(HashSet<String>);

fn words(text: &str) -> impl Iterator<Item = String> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty()).map(str::to_lowercase)
}

impl Words {
    pub fn in_text(text: &str) -> Self {
        Self(words(text).collect())
    }

    /// What comes after a statement's first 64 KiB is rows.
    pub fn of<'a>(statements: impl IntoIterator<Item = &'a Statement>) -> Self {
        Self(statements.into_iter().flat_map(|it| words(&it.sql[..it.sql.floor_char_boundary(1 << 16)])).collect())
    }

    pub fn have(&self, name: &str) -> bool {
        words(name).all(|word| self.0.contains(&word))
    }

    pub fn have_any(&self, names: &[&str]) -> bool {
        names.iter().any(|name| self.have(name))
    }
}
