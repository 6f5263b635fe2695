//! What changes in a verdict when the rows were generated from a twin.

mod demands;
mod failure;
mod figures;
pub mod generated_values;
mod production_rows;
#[cfg(test)]
mod tests;
mod unfilled_table;
mod unmatched_where;

use std::collections::BTreeMap;

use super::{Evidence, Rule};
use crate::model::{Report, TwinFacts};
use crate::snapshot::twin::Twin;

pub const RULES: &[Rule] =
    &[unfilled_table::find, unfilled_table::guessed_sizes, unmatched_where::find, failure::hidden_by_fewer_rows];

impl Evidence<'_> {
    fn twin(&self) -> Option<&Twin> {
        self.snapshot?.twin.as_deref()
    }
}

pub(super) fn facts(evidence: &Evidence) -> Option<TwinFacts> {
    evidence.twin().map(|twin| TwinFacts {
        scale: twin.scale,
        kept_tables: twin.kept.keys().map(ToString::to_string).collect(),
        shortfalls: evidence.clone.map(|clone| clone.gaps.shortfalls.clone()).unwrap_or_default(),
        cannot_show: TwinFacts::CANNOT_SHOW.into(),
    })
}

/// The full sizes of the tables that were scaled down and made a query wait, for the projection.
pub fn full_sizes(twin: &Twin, report: &Report) -> BTreeMap<String, u64> {
    let mut sizes = BTreeMap::new();
    for table in twin.generated_tables().filter(|table| twin.scaled(table.rows) < table.rows) {
        let total = table.partitions.iter().map(|partition| partition.rows as f64).sum::<f64>().max(1.0);
        let partitions =
            table.partitions.iter().map(|it| (&it.name, (it.rows as f64 / total * table.rows as f64) as u64));
        for (name, rows) in partitions.chain([(&table.name, table.rows)]) {
            if report.blocks.iter().any(|block| (&block.schema, &block.table) == (&name.schema, &name.table)) {
                sizes.insert(name.to_string(), rows);
            }
        }
    }
    sizes
}
