//! A backfill passed over the rows that row security hides from the migration's role.

use super::share;
use crate::checks::hidden_rows::HiddenRows;
use crate::model::{Finding, FindingId, Severity};
use crate::verdict::{Evidence, finding};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let found = evidence.results.hidden_rows.iter().map(|HiddenRows { table, rows, visible, place, may_see_more }| {
        let (role, hidden) = (evidence.role.unwrap_or_default(), share(rows - visible, *rows));
        let message = format!("row security hides {hidden} of {table} from {role}, so the migration passed over them");
        let fix = "lift FORCE ROW LEVEL SECURITY around the statement, in one transaction, or give the role BYPASSRLS";
        let severity = if *visible == 0 && !may_see_more { Severity::Error } else { Severity::Warning };
        Finding {
            objects: vec![table.to_string()],
            locations: Vec::from_iter(evidence.location(*place, "sees only what the policies allow")),
            ..finding(FindingId::HiddenRows, severity, message, fix)
        }
    });
    found.collect()
}
