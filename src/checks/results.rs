//! What the checks hand to the verdict.

use std::sync::Arc;

use super::data_changes::DataResults;
use super::hidden_rows::HiddenRows;
use super::lost_objects::Lost;
use super::old_version::OldVersionResults;
use super::rollback::RollbackDifferences;
use super::schema_changes::SchemaChanges;
use super::session_settings::SessionSettings;
use super::tracked_writes::{Losses, TrackedWriteResults};
use super::workload_queries::WorkloadResults;
use crate::engine::{Rejection, Schema};
use crate::model::Unchecked;

/// What a check says of one object. A check that was due and failed is none of these, but an error.
#[must_use]
pub enum Outcome<T> {
    Clean,
    Found(T),
    /// The check cannot apply to it, for this reason.
    NotChecked(String),
}

impl<T> Outcome<T> {
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Outcome<U> {
        match self {
            Self::Clean => Outcome::Clean,
            Self::Found(found) => Outcome::Found(change(found)),
            Self::NotChecked(reason) => Outcome::NotChecked(reason),
        }
    }
}

/// What a check says of all its objects.
pub struct Outcomes<T> {
    pub found: Vec<T>,
    pub not_checked: Vec<Unchecked>,
}

impl<T> Default for Outcomes<T> {
    fn default() -> Self {
        Self { found: Vec::new(), not_checked: Vec::new() }
    }
}

impl<T> Outcomes<T> {
    pub fn add(&mut self, object: impl ToString, outcome: Outcome<T>) {
        match outcome {
            Outcome::Clean => {}
            Outcome::Found(found) => self.found.push(found),
            Outcome::NotChecked(reason) => self.not_checked.push(Unchecked { object: object.to_string(), reason }),
        }
    }
}

/// That a check found nothing counts only where `is_complete`.
#[derive(Default)]
pub struct CheckResults {
    /// False where the run ended before the checks began.
    pub have_begun: bool,
    /// All migrations were applied, and every check has seen their result.
    pub is_complete: bool,
    /// Every down migration was applied, and every check has seen that result too.
    pub is_rollback_complete: bool,
    /// The schema before the migration.
    pub before: Arc<Schema>,
    /// What the migration changes and a check could not be applied to. Each is a finding.
    pub not_checked: Vec<Unchecked>,
    pub session_settings: SessionSettings,
    pub workload: WorkloadResults,
    pub old_version: OldVersionResults,
    /// The prepared statements that fail after the migration, each by its object.
    pub stale_statements: Vec<(String, Rejection)>,
    pub schema_changes: SchemaChanges,
    pub swapped_tables: Vec<Losses>,
    pub lost_objects: Vec<Lost>,
    pub data: DataResults,
    pub hidden_rows: Vec<HiddenRows>,
    /// Each assertion that does not hold, by its name, and how.
    pub assertions: Vec<(String, String)>,
    pub rollback: RollbackDifferences,
    pub tracked_writes: TrackedWriteResults,
}

impl CheckResults {
    /// Notes what was not checked, and gives what was found.
    pub fn take<T>(&mut self, outcomes: Outcomes<T>) -> Vec<T> {
        self.not_checked.extend(outcomes.not_checked);
        outcomes.found
    }
}
