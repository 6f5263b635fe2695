//! An index that a rewrite builds, and which of the old ones it replaces.

use super::table::Index;

#[derive(Clone)]
pub struct NewIndex {
    pub index: Index,
    /// PL/pgSQL that stops unless it is built.
    pub is_valid: Option<String>,
}

impl NewIndex {
    /// Both are unique, and stand side by side for a time.
    pub fn doubles(&self, old: &Index) -> bool {
        self.index.is_unique && old.is_unique && self.replaces(old)
    }

    /// It takes the old one's name, serves its queries, or keeps its rule.
    pub fn replaces(&self, old: &Index) -> bool {
        let new = &self.index;
        let shares_a_column = old.columns.iter().any(|column| new.columns.contains(column));
        let begins_alike = old.first_column == new.first_column && shares_a_column;
        let is_a_key = old.is_unique && new.is_unique && (shares_a_column || (old.is_primary && new.is_primary));
        old.table == new.table && (old.name == new.name || begins_alike || is_a_key)
    }
}
