//! One statement, with all beside the catalog that its rewrite depends on.

use super::postgres::table::TableIndex;
use super::settings::Settings;
use super::suspects::Charge;
use crate::model::LARGE_TABLE;
use crate::rehearsal::Work;
use crate::sql::operation::Operation;
use crate::sql::{Identifiers, Statement, whole_rows};

/// One statement of the application's.
pub struct WorkloadQuery {
    pub name: String,
    pub sql: String,
}

/// One statement, as an engine's rewrites are given it.
pub struct Request<'a> {
    pub settings: Settings,
    pub statement: &'a Statement,
    pub charges: Vec<Charge>,
    /// The estimate of its table's rows.
    pub rows: u64,
    /// What it did on the clone.
    pub work: Work,
    /// The statements before it in its transaction.
    pub earlier: &'a [Statement],
    /// Conditions that hold once their rewrites have ended.
    pub earlier_are_done: Vec<String>,
    /// The indexes that earlier statements of the release drop.
    pub dropped_indexes: Vec<&'a TableIndex>,
    /// The running version can know its table.
    pub is_in_use: bool,
    /// Tells its helper tables from those of any other statement.
    pub tag: String,
    pub workload: &'a [WorkloadQuery],
    /// Asks what would become of it on a large table.
    pub assumes_many_rows: bool,
}

impl<'a> Request<'a> {
    /// For a statement of which nothing is known but what the gate holds against it.
    pub fn alone(settings: Settings, statement: &'a Statement, charges: &[Charge]) -> Self {
        Self {
            settings,
            statement,
            charges: charges.to_vec(),
            rows: 0,
            work: Work::default(),
            earlier: &[],
            earlier_are_done: Vec::new(),
            dropped_indexes: Vec::new(),
            is_in_use: false,
            tag: String::new(),
            workload: &[],
            assumes_many_rows: false,
        }
    }

    pub fn is(&self, charge: Charge) -> bool {
        self.charges.contains(&charge)
    }

    /// All that the statements before it in its transaction do.
    pub fn earlier_operations(&self) -> impl Iterator<Item = &Operation> {
        self.earlier.iter().flat_map(Statement::operations)
    }

    /// Whether an index's name is free only since an earlier statement, which may come after the build.
    pub fn has_freed(&self, name: &str) -> bool {
        self.earlier.iter().any(|it| Identifiers::of([it]).contains(name))
            || self.dropped_indexes.iter().any(|index| index.name == name)
    }

    /// The rows that it has changed, or for a change of the schema all of its table's.
    fn rows_met(&self) -> u64 {
        if self.statement.operation().writes_rows() { self.work.rows } else { self.rows }
    }

    /// Whether its slow work under a lock is to be rewritten.
    pub fn is_slow(&self) -> bool {
        self.is(Charge::Slow) || (self.is_in_use && (self.rows_met() >= LARGE_TABLE || self.assumes_many_rows))
    }

    /// A round number, at which a batch takes a small part of the budget at the original's speed. Row by row is slower
    /// than a rewrite of the table, so it is also no more than one row for each millisecond of the budget.
    pub fn batch_size(&self) -> u64 {
        let least = if self.statement.operation().writes_rows() { 1 } else { 1000 };
        let per_second = self.rows_met().max(least) as f64 / self.work.took.as_secs_f64().max(0.001);
        let most = (per_second / 5.0).min(1000.0) * self.settings.budget.as_secs_f64();
        [1000, 500, 200, 100, 10].into_iter().find(|size| *size as f64 <= most).unwrap_or(1)
    }

    /// The first query of the workloads that depends on the order or the number of a table's columns, in words.
    pub fn positional_query(&self, table: &str) -> Option<String> {
        self.workload.iter().find_map(|query| {
            let how = whole_rows::dependence(self.settings.dialect(), &query.sql, table, whole_rows::Code::Query)?;
            Some(format!("the query `{}` {how}", query.name))
        })
    }
}
