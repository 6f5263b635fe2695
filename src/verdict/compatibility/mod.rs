//! Findings about the running version of the application.

pub mod breaking;
mod changed_result;
mod changed_type;
mod login_changed;
mod risks;
mod slower_query;
pub mod workload_failures;

use super::{Evidence, Rule};
use crate::model::Checked;

pub const WARNINGS: &[Rule] =
    &[changed_result::find, changed_type::find, slower_query::find, login_changed::find, risks::find];
pub const FAILURES: &[Rule] = &[workload_failures::brief, breaking::find, workload_failures::lasting];

pub fn checked(evidence: &Evidence) -> Option<Checked> {
    let results = Some(evidence.results).filter(|results| results.is_complete)?;
    let (derived, given) = (&results.old_version, &results.workload);
    Some(Checked {
        queries: derived.queries + given.queries,
        unchecked: [derived.unchecked.clone(), super::data::unchecked(evidence), results.not_checked.clone()].concat(),
        unaffected: derived.unaffected,
        roles: derived.roles.clone(),
        tables_compared: super::data::compared_tables(evidence),
    })
}
