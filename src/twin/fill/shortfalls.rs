//! Where the generated tables fall short of the twin file, so that a time measured on them would be too short.

use anyhow::Result;

use super::Shortfalls;
use super::plan::{Plan, Source};
use crate::engine::{Client, Extent, Schema};
use crate::model::Family;
use crate::snapshot::twin::{Distinct, Twin};
use crate::support::text::abridged;

/// Below this, a table's size decides no wait.
const SIZE_THAT_MATTERS: u64 = 10_000_000;

pub async fn of(session: &mut dyn Client, plan: &Plan, twin: &Twin) -> Result<Shortfalls> {
    let expected_bytes = |table: usize| {
        let shape = twin.tables.iter().find(|shape| shape.name == plan.catalog[table].name)?;
        Some(shape.row_bytes?.saturating_mul(plan.tables[table].rows)).filter(|bytes| *bytes >= SIZE_THAT_MATTERS)
    };
    let expected: Vec<_> = (0..plan.tables.len()).map(expected_bytes).collect();
    let large = plan.catalog.iter().zip(&expected).filter(|(_, bytes)| bytes.is_some());
    let large: Vec<_> = large.map(|(table, _)| table.name.clone()).collect();
    // InnoDB's sizes are those of its last ANALYZE.
    for name in large.iter().filter(|_| plan.dialect.family() == Family::Mysql) {
        session.run(&format!("ANALYZE TABLE {}", plan.dialect.table(name))).await??;
    }
    let now = Schema::read(session, Extent { only: Some(&large), ..Extent::default() }).await?.relations;

    let mut shortfalls = Shortfalls::new();
    for (at, (table, own)) in plan.catalog.iter().zip(&plan.tables).enumerate() {
        let names = |is_it: &dyn Fn(&Source) -> bool| {
            let columns = own.sources.iter().filter(|source| is_it(source)).flat_map(|source| &source.columns);
            Some(abridged(&columns.map(|at| table.columns[*at].name.clone()).collect::<Vec<_>>()))
                .filter(|it| !it.is_empty())
        };
        let had_values = |source: &Source| source.shape.distinct.is_some() && source.shape.nulls < 0.9;
        let emptied = names(&|it| had_values(it) && (it.present_count(own.rows) == 0 || plan.parent_rows(at, it) == 0));
        let pinned = names(&|it| it.is_pinned && had_values(it) && it.shape.distinct != Some(Distinct::Count(1)));
        let share = expected[at].zip(now.get(&table.name)).map(|(bytes, now)| now.bytes() as f64 / bytes as f64);
        let shortfall = match (own.problem.as_ref().or(own.limit.as_ref()), emptied, pinned) {
            _ if own.wanted == 0 || (own.is_kept && own.problem.is_none()) => continue,
            (Some(why), ..) if own.rows == 0 => format!("is empty: {why}"),
            (Some(why), ..) if !own.is_guessed => format!("has {} of its {} rows: {why}", own.rows, own.wanted),
            (_, Some(columns), _) => {
                format!("has only NULL in {columns}: its constraints allow no generated value there")
            }
            (.., Some(columns)) => format!("has one value in {columns}, on which several foreign keys must agree"),
            _ => match share.filter(|share| *share < 0.5) {
                Some(share) => format!("has {:.0}% of its real size on the disk, which may be bloat", share * 100.0),
                None => continue,
            },
        };
        shortfalls.insert(table.name.to_string(), shortfall);
    }
    Ok(shortfalls)
}
