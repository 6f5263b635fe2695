//! One statement, with all beside the catalog that its rewrite depends on.

use super::postgres::table::TableIndex;
use super::settings::Settings;
use super::suspects::Charge;
use crate::model::LARGE_TABLE;
use crate::sql::operation::Operation;
use crate::sql::whole_rows;
use crate::sql::{Identifiers, Statement};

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

    /// Whether slow work on so many rows, under a lock, is to be rewritten.
    pub fn is_slow_with(&self, rows: u64) -> bool {
        self.is(Charge::Slow) || (self.is_in_use && (rows >= LARGE_TABLE || self.assumes_many_rows))
    }

    /// The first query of the workloads that depends on the order or the number of a table's columns, in words.
    pub fn positional_query(&self, table: &str) -> Option<String> {
        self.workload.iter().find_map(|query| {
            let how = whole_rows::dependence(self.settings.dialect(), &query.sql, table, whole_rows::Code::Query)?;
            Some(format!("the query `{}` {how}", query.name))
        })
    }
}
