//! Each wait for a table was within the budget, and together they were not.

use crate::model::{Finding, FindingId, Severity};
use crate::support::duration::{configured, measured, millis};
use crate::verdict::{Evidence, finding, listed};

const FIX: &str = "make the changes to one table in one statement, or spread them over several deploys; \
                   `budget.total` makes this an error";

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let Evidence { seen, rules, .. } = evidence;
    // A budget for the total is the team's own word on this.
    if !super::ran_within_budget(evidence) || rules.limits.total.is_some() {
        return Vec::new();
    }
    let over = |table, total| total >= rules.budget_for(table) && !rules.is_exempt(table);
    let mut tables: Vec<_> =
        seen.repeated_waits.iter().filter(|(table, waits)| waits.count > 1 && over(*table, waits.total)).collect();
    tables.sort_by_key(|(_, waits)| std::cmp::Reverse(waits.total));
    let Some((table, waits)) = tables.first() else { return Vec::new() };
    let message = format!(
        "queries on {table} waited {} times, for {} in all; each wait was within the budget of {}, and their sum \
         is not",
        waits.count,
        measured(millis(waits.total)),
        configured(millis(rules.budget_for(table)))
    );
    let mut found = finding(FindingId::RepeatedLocks, Severity::Warning, message, FIX);
    let longest = seen.blocks.iter().find(|block| block.table == **table && block.blame.is_held_table_lock());
    found.locations.extend(longest.and_then(|block| {
        evidence.location(block.blame.place, format!("caused the longest wait, of {}", measured(millis(block.waited))))
    }));
    found.objects = tables.iter().map(|(table, _)| table.to_string()).collect();
    if tables.len() > 1 {
        found.notes.push(format!("the same goes for {}", listed(&found.objects[1..])));
    }
    vec![found]
}
