//! Findings about locks, and about the queries that waited for them.

pub mod blocked_over_budget;
mod command_steps;
pub mod deadlock;
pub mod framework_advice;
mod growing_lock;
mod no_lock_timeout;
pub mod over_limit;
mod repeated_locks;
mod sampled_blame;
mod scan_under_lock;
mod uncommitted_keys;
mod unprobed_table;

use super::{Evidence, Rule};

/// What the probes could not see.
pub const BLIND_SPOTS: &[Rule] = &[unprobed_table::find, sampled_blame::find];
pub const WITHIN_BUDGET: &[Rule] =
    &[no_lock_timeout::find, growing_lock::find, repeated_locks::find, uncommitted_keys::find, deadlock::find];
pub const OVER_BUDGET: &[Rule] = &[over_limit::find, blocked_over_budget::find];

/// Warnings about waits are left out where one is over its budget, so that the error is what gets read.
fn ran_within_budget(evidence: &Evidence) -> bool {
    evidence.over_budget().next().is_none() && evidence.results.is_complete
}
