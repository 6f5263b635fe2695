//! An index that a rewrite builds, and which of the old ones it replaces.

use super::table::TableIndex;
use crate::engine::IndexKey;

#[derive(Clone)]
pub struct NewIndex {
    pub index: TableIndex,
    /// PL/pgSQL that stops unless it is built.
    pub is_valid: Option<String>,
}

impl NewIndex {
    /// Both are unique, and stand side by side for a time.
    pub fn doubles(&self, old: &TableIndex) -> bool {
        self.index.is_unique && old.is_unique && self.replaces(old)
    }

    /// It takes the old one's name, serves its queries, or keeps its rule.
    pub fn replaces(&self, old: &TableIndex) -> bool {
        let new = &self.index;
        let shares_a_column = old.details.columns.iter().any(|column| new.details.columns.contains(column));
        let begins_alike = first_column(old) == first_column(new) && shares_a_column;
        let is_a_key = old.is_unique && new.is_unique && (shares_a_column || (old.is_primary && new.is_primary));
        old.table == new.table && (old.name == new.name || begins_alike || is_a_key)
    }
}

/// None for an expression.
fn first_column(index: &TableIndex) -> Option<&IndexKey> {
    index.keys.first().filter(|key| matches!(key, IndexKey::Column(_)))
}
