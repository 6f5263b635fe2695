//! The foreign keys that do not hold by construction: to and from tables with real rows, and those that overlap.

use anyhow::Result;

use super::plan::{Plan, Reference};
use super::values::Values;
use crate::engine::Client;
use crate::sql::Cell;

/// The keys are written out in each child's statement.
const MOST_KEYS: usize = 2000;

/// Lists the keys of each kept table, so that its children can choose among them.
pub async fn list_kept_keys(session: &mut dyn Client, plan: &mut Plan) -> Result<()> {
    for table in 0..plan.tables.len() {
        let references = plan.tables.iter().flat_map(|it| &it.references).filter(|it| it.parent == table);
        let columns: Vec<_> = references.flat_map(|it| it.parent_columns.clone()).collect();
        if !plan.tables[table].is_kept || columns.is_empty() {
            continue;
        }
        let (catalog, dialect) = (&plan.catalog[table], plan.dialect);
        let names = columns.iter().map(|at| dialect.name(&catalog.columns[*at].name)).collect::<Vec<_>>().join(", ");
        let sql = format!("SELECT {names} FROM {} ORDER BY {names} LIMIT {MOST_KEYS}", catalog.own_rows());
        let mut rows = session.rows(&sql).await??;
        rows.retain(|row| !row.contains(&Cell::Null));
        plan.tables[table].wanted = rows.len() as u64;
        for (at, column) in columns.into_iter().enumerate().filter(|_| !rows.is_empty()) {
            let source = plan.source_mut(table, column);
            source.values = Values::List(rows.iter().map(|row| dialect.value(&row[at])).collect());
            source.distinct = rows.len() as u64;
        }
    }
    Ok(())
}

/// A condition that holds for the rows of the child whose parent is missing.
fn is_orphan(plan: &Plan, table: usize, reference: &Reference) -> String {
    let (child, parent, dialect) = (&plan.catalog[table], &plan.catalog[reference.parent], plan.dialect);
    let own = |at: &usize| format!("{}.{}", dialect.table(&child.name), dialect.name(&child.columns[*at].name));
    let pairs = reference.columns.iter().zip(&reference.parent_columns);
    let matches: Vec<_> =
        pairs.map(|(a, b)| format!("{} = parent.{}", own(a), dialect.name(&parent.columns[*b].name))).collect();
    let present: String = reference.columns.iter().map(|at| format!("{} IS NOT NULL AND ", own(at))).collect();
    format!(
        "{present}NOT EXISTS (SELECT 1 FROM {} AS parent WHERE {})",
        dialect.table(&parent.name),
        matches.join(" AND ")
    )
}

/// A kept row may refer to a table whose keys are made up. It then gets that table's first row.
pub async fn repoint_orphans(session: &mut dyn Client, plan: &Plan) -> Result<()> {
    for (table, own) in plan.tables.iter().enumerate().filter(|(_, table)| table.is_kept) {
        for reference in own.references.iter().filter(|it| !plan.tables[it.parent].is_kept) {
            let (child, parent, dialect) = (&plan.catalog[table], &plan.catalog[reference.parent], plan.dialect);
            let keys: Vec<_> =
                reference.parent_columns.iter().map(|at| dialect.name(&parent.columns[*at].name)).collect();
            let (parent, order) = (dialect.table(&parent.name), keys.join(", "));
            let set = |(column, key): (&usize, &String)| {
                format!(
                    "{} = (SELECT {key} FROM {parent} ORDER BY {order} LIMIT 1)",
                    dialect.name(&child.columns[*column].name)
                )
            };
            let sets = reference.columns.iter().zip(&keys).map(set).collect::<Vec<_>>().join(", ");
            let sql =
                format!("UPDATE {} SET {sets} WHERE {}", dialect.table(&child.name), is_orphan(plan, table, reference));
            // If this fails, so does the foreign key, which is then reported.
            session.run(&sql).await?.ok();
        }
    }
    Ok(())
}

/// Tells whether any table has one.
pub async fn give_up_on_orphans(session: &mut dyn Client, plan: &mut Plan) -> Result<bool> {
    let mut has_any = false;
    for table in 0..plan.tables.len() {
        for reference in plan.tables[table].references.clone() {
            let (own, parent) = (&plan.tables[table], &plan.tables[reference.parent]);
            // Among real rows, an orphan is production's own.
            if reference.holds_by_construction || own.problem.is_some() || (own.is_kept && parent.is_kept) {
                continue;
            }
            let child = plan.dialect.table(&plan.catalog[table].name);
            let sql = format!("SELECT 1 FROM {child} WHERE {} LIMIT 1", is_orphan(plan, table, &reference));
            if !session.rows(&sql).await??.is_empty() {
                plan.tables[table].problem =
                    Some(format!("no generated values satisfy the foreign key {}", reference.name));
                has_any = true;
            }
        }
    }
    Ok(has_any)
}
