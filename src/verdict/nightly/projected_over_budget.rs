//! The snapshot is a sample, and a wait that is scaled to production's rows would be over its budget.

use std::collections::{BTreeMap, BTreeSet};

use super::finding;
use crate::model::{Block, Estimate, Finding, FindingId, Location, Projection, Report, Severity, Unchecked};
use crate::support::duration::measured;

/// A shorter wait is mostly the fixed cost of a statement, which scaling would blow up into a false alarm.
const SHORTEST_MS: u64 = 50;
const MOST_FINDINGS: usize = 5;

/// `production_rows` is by a table's name, with or without its schema.
pub fn project(report: &mut Report, production_rows: &BTreeMap<String, u64>) {
    if production_rows.is_empty() {
        return;
    }
    let given = |block: &Block| {
        let qualified = production_rows.get_key_value(&format!("{}.{}", block.schema, block.table));
        qualified.or(production_rows.get_key_value(&block.table))
    };
    let mut estimated = Vec::new();
    let mut skipped = Vec::new();
    for (name, rows) in production_rows {
        let its: Vec<_> = report.blocks.iter().filter(|it| given(it).is_some_and(|(key, _)| key == name)).collect();
        let before = estimated.len();
        estimated.extend(its.iter().filter(|it| unfit(it).is_none()).map(|it| (*it, estimate(report, it, *rows))));
        if estimated.len() == before {
            let reason =
                its.first().and_then(|it| unfit(it)).unwrap_or("no query waited on a table of that name".into());
            skipped.push(Unchecked { object: name.clone(), reason });
        }
    }
    estimated.sort_by_key(|(_, it)| std::cmp::Reverse(it.estimated_ms));

    // One for each statement, and none for a wait that failed the gate as it is.
    let mut told = BTreeSet::new();
    let findings: Vec<_> = estimated
        .iter()
        .filter(|(_, it)| it.estimated_ms >= it.budget_ms && it.measured_ms < it.budget_ms)
        .filter(|(block, _)| told.insert((&block.file, block.line)))
        .take(MOST_FINDINGS)
        .map(|(block, estimate)| over_budget(report, block, estimate))
        .collect();
    report.projection = Some(Projection { estimates: estimated.into_iter().map(|(_, it)| it).collect(), skipped });
    super::add(report, findings);
}

/// Why this wait says nothing of a larger table.
fn unfit(block: &Block) -> Option<String> {
    match () {
        () if block.queued => Some("the wait was behind another transaction, and does not depend on the rows".into()),
        () if block.table_rows == 0 => Some("the sample has no rows in it to scale from".into()),
        () if block.duration_ms < SHORTEST_MS => {
            Some(format!("a wait of {} is too short to scale; take a larger sample", measured(block.duration_ms)))
        }
        () => None,
    }
}

fn estimate(report: &Report, block: &Block, production_rows: u64) -> Estimate {
    Estimate {
        schema: block.schema.clone(),
        table: block.table.clone(),
        access: block.access,
        file: block.file.clone(),
        line: block.line,
        sample_rows: block.table_rows,
        production_rows,
        measured_ms: block.duration_ms,
        estimated_ms: (block.duration_ms as f64 * production_rows as f64 / block.table_rows as f64).round() as u64,
        budget_ms: report.budget_for(&block.schema, &block.table),
    }
}

fn over_budget(report: &Report, block: &Block, estimate: &Estimate) -> Finding {
    let table = format!("{}.{}", block.schema, block.table);
    let fix = "rehearse on a full snapshot to be sure, or rewrite it so that no lock is held while the rows are read";
    let mut finding = finding(FindingId::ProjectedOverBudget, Severity::Warning, &table, estimate.sentence(), fix);
    let undone = report.rollback.iter().flat_map(|rollback| &rollback.migrations);
    let files: Vec<_> = if block.in_rollback { undone.collect() } else { report.migrations.iter().collect() };
    finding.locations.extend(files.into_iter().find(|it| it.name == block.file).map(|migration| Location {
        file: block.file.clone(),
        path: migration.path.clone(),
        line: block.line,
        column: 1,
        sql: block.statement.clone(),
        label: format!("holds {} on {}", block.lock, block.locked_object),
        migration: block.migration.clone(),
    }));
    finding.notes.push("this is an estimate, which takes the wait to grow in step with the rows".into());
    finding
}
