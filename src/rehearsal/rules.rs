//! What a rehearsal holds the migrations to.

use std::time::Duration;

use crate::model::{Access, Pattern, TableName, any_matches, own_budget};

#[derive(Clone, Debug)]
pub struct Rules {
    /// The longest that one query may wait.
    pub budget: Duration,
    pub limits: Limits,
    pub long_transaction: Option<LongTransaction>,
    /// The tables on which a wait does not end the run.
    pub exempt: Vec<Pattern>,
    pub kills_for_total: bool,
    pub kills_for_runtime: bool,
    pub kills_for_disk: bool,
    pub kills_for_log: bool,
}

/// The budgets beside the one for any query.
#[derive(Clone, Debug, Default)]
pub struct Limits {
    pub tables: Vec<(Pattern, Duration)>,
    /// For the time in which at least one query waits.
    pub total: Option<Duration>,
    pub runtime: Option<Duration>,
    /// Bytes above those in use before the first migration.
    pub disk: Option<u64>,
    /// Bytes of WAL or binary log.
    pub log: Option<u64>,
    pub replica_lag: Option<Duration>,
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

    pub fn is_exempt(&self, table: &TableName) -> bool {
        any_matches(&self.exempt, &table.to_string())
    }

    pub(super) fn kills_for(&self, table: &TableName, waited: Duration) -> bool {
        waited >= self.least_budget() && waited >= self.budget_for(table) && !self.is_exempt(table)
    }
}
