//! Finds where a command inserts into a table that it has deleted from. The table may be empty up to that statement, so
//! the checks run before and after it, however many commits they pass over elsewhere.

use std::collections::{HashMap, HashSet};

use crate::rehearsal::StatementId;
use crate::sql::{Operation, Statement};

#[derive(Default)]
pub struct Reloads {
    /// By the table's name in lower case.
    last_deletes: HashMap<String, StatementId>,
    /// A loop that deletes and inserts row by row is checked in its first round only.
    followed_deletes: HashSet<(String, StatementId)>,
}

impl Reloads {
    pub fn record(&mut self, place: StatementId, statement: &Statement) {
        let deletes = statement.operations().filter(|operation| matches!(operation, Operation::Delete(_)));
        self.last_deletes.extend(deletes.filter_map(Operation::table).map(|table| (table.name.to_lowercase(), place)));
    }

    /// Whether it is the first insert into a table after a `DELETE` on it.
    pub fn begins_one(&mut self, statement: &Statement) -> bool {
        let known = self.followed_deletes.len();
        let tables = statement.inserts_into.iter().map(|table| table.to_lowercase());
        self.followed_deletes.extend(tables.filter_map(|table| self.last_deletes.remove_entry(&table)));
        self.followed_deletes.len() > known
    }
}
