//! What is compared before, between and after the migration's statements. The rehearsal measures the waits; these say
//! whether the running version works, and whether the data and a rollback come out right.

pub mod assertions;
mod check;
pub mod data_changes;
mod failure_history;
pub mod hidden_rows;
pub mod lost_objects;
pub mod old_version;
pub mod prepared_statements;
mod requests;
mod results;
pub mod rollback;
pub mod rows;
pub mod schema_changes;
mod second_clone;
pub mod session_settings;
pub mod tracked_writes;
mod transition;
pub mod workload_queries;

pub use check::{Check, Checks, Context, Migrated, Settings, SnapshotSource};
pub use failure_history::FailureWindow;
pub use results::{CheckResults, Outcome, Outcomes};

/// Every check, in the order in which they run before the migration. Afterwards they run in reverse, so that one which
/// commits rows of its own, and is listed last, has taken them out again before the others look.
pub fn all() -> Vec<Box<dyn Check>> {
    vec![
        Box::<session_settings::SessionSettings>::default(),
        Box::<workload_queries::WorkloadQueries>::default(),
        Box::<old_version::OldVersion>::default(),
        Box::<prepared_statements::PreparedStatements>::default(),
        Box::<schema_changes::SchemaChanges>::default(),
        Box::<tracked_writes::SwappedTables>::default(),
        Box::<lost_objects::LostObjects>::default(),
        Box::<data_changes::DataChanges>::default(),
        Box::<hidden_rows::RowSecurity>::default(),
        Box::<assertions::Assertions>::default(),
        Box::<rollback::RollbackComparison>::default(),
        Box::<tracked_writes::TrackedWrites>::default(),
    ]
}
