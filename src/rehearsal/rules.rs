//! What a rehearsal holds the migrations to.

use std::time::Duration;

use crate::engine::{Access, TableName};
use crate::names::{Pattern, any_matches, own_budget};

#[derive(Clone, Debug)]
pub struct Rules {
    /// The longest that one query may wait.
    pub budget: Duration,
    pub limits: Limits,
    pub long_transaction: Option<LongTransaction>,
    /// The tables on which a wait does not end the run.
    pub spared: Vec<Pattern>,
    pub kills_for_total: bool,
    pub kills_for_runtime: bool,
}

/// The budgets beside the one for any query.
#[derive(Clone, Debug, Default)]
pub struct Limits {
    pub tables: Vec<(Pattern, Duration)>,
    /// For the time in which at least one query waits.
    pub total: Option<Duration>,
    pub runtime: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LongTransaction {
    pub length: Duration,
    pub access: Access,
}

impl Rules {
    pub fn budget_for(&self, table: &TableName) -> Duration {
        own_budget(&self.limits.tables, table).unwrap_or(self.budget)
    }

    /// The shortest wait that can fail the gate.
    pub fn least_budget(&self) -> Duration {
        self.limits.tables.iter().map(|(_, budget)| *budget).chain(self.limits.total).fold(self.budget, Duration::min)
    }

    pub fn spares(&self, table: &TableName) -> bool {
        any_matches(&self.spared, &table.to_string())
    }

    pub(super) fn kills_for(&self, table: &TableName, waited: Duration) -> bool {
        waited >= self.least_budget() && waited >= self.budget_for(table) && !self.spares(table)
    }
}
