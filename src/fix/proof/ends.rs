//! How the written tables end on one clone, and whether that is as they end in some order of the writes.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use anyhow::{Context, Result};

use super::rows::{Clock, Columns, Rows, TableRows, Unlike, VolatileColumns, WrittenRow};
use crate::checks::rows::{RecordFile, rows_by_condition};
use crate::checks::tracked_writes::Write;
use crate::engine::{Client, QueryFault, Relation};
use crate::model::TableName;

const ROWS_AT_ONCE: usize = 100;

/// A written row, by its table and its condition, or else all other rows of a table.
pub type Part = (TableName, Option<String>);

#[derive(Default)]
pub struct End {
    written: BTreeMap<(TableName, String), WrittenRow>,
    pub others: BTreeMap<TableName, TableRows>,
}

impl End {
    /// Where the migrations rename a key, or give it a type that its old values do not fit, the written rows cannot be
    /// found by it. They then count among the others, which must end as a whole as they do in one order.
    pub async fn add(
        &mut self,
        session: &mut dyn Client,
        table: &Relation,
        clock: Clock,
        written: BTreeSet<&str>,
    ) -> Result<()> {
        let (scanned, mut taken_out) = (clock.columns(session.dialect(), table), Vec::new());
        let columns: Rc<[_]> = scanned.iter().map(|it| it.name.clone()).collect();
        let has_key = table.addresses().next().is_some();
        for some in Vec::from_iter(written).chunks(ROWS_AT_ONCE) {
            let found = match rows_by_condition(session, &table.name, &scanned, some).await? {
                Err(rejection) if matches!(rejection.fault, QueryFault::Shape | QueryFault::Type) => continue,
                found => found.with_context(|| format!("cannot read the written rows of {}", table.name))?,
            };
            for (condition, found) in some.iter().zip(found) {
                taken_out.extend(found.iter().cloned());
                let row = WrittenRow { columns: columns.clone(), has_key, found };
                self.written.insert((table.name.clone(), (*condition).to_owned()), row);
            }
        }
        let all = TableRows::scan(session, table, clock, &RecordFile::new()?).await?;
        self.others.insert(table.name.clone(), all.without(taken_out).await?);
        Ok(())
    }

    /// For a row to which it rejects a write, an order is no possible history.
    pub fn rule_out(&mut self, Write { table, rows, .. }: &Write) {
        rows.iter().for_each(|row| drop(self.written.remove(&(table.clone(), row.clone()))));
        if rows.is_empty() {
            self.others.remove(table);
        }
    }

    /// `again` is of the same order of the writes.
    pub async fn add_volatile(&self, again: &Self, volatile: &mut VolatileColumns) -> Result<()> {
        for (key, row, again) in self.written.iter().filter_map(|(key, it)| Some((key, it, again.written.get(key)?))) {
            row.add_volatile(again, volatile.entry(key.0.clone()).or_default()).await?;
        }
        for (table, rows, again) in self.others.iter().filter_map(|(key, it)| Some((key, it, again.others.get(key)?))) {
            rows.add_volatile(again, volatile.entry(table.clone()).or_default()).await?;
        }
        Ok(())
    }

    /// The parts that end as in none of `allowed`, table by table.
    pub async fn unlike_all(&self, allowed: &[Self], volatile: &VolatileColumns) -> Result<Vec<Part>> {
        let (mut wrong, none) = (Vec::new(), Columns::new());
        let volatile_in = |table| volatile.get(table).unwrap_or(&none);
        for (key @ (table, condition), row) in &self.written {
            if !is_allowed(row, allowed.iter().filter_map(|it| it.written.get(key)), volatile_in(table)).await? {
                wrong.push((table.clone(), Some(condition.clone())));
            }
        }
        for (table, rows) in &self.others {
            if !is_allowed(rows, allowed.iter().filter_map(|it| it.others.get(table)), volatile_in(table)).await? {
                wrong.push((table.clone(), None));
            }
        }
        wrong.sort();
        Ok(wrong)
    }
}

/// Column by column, since a row may be written between two statements of the original.
async fn is_allowed<'a, R: Rows>(own: &'a R, allowed: impl Iterator<Item = &'a R>, volatile: &Columns) -> Result<bool> {
    let mut unlike_all: Option<Columns> = None;
    for other in allowed {
        if let Unlike::Columns(mut unlike) = own.unlike(other, volatile).await? {
            unlike.retain(|name| unlike_all.as_ref().is_none_or(|earlier| earlier.contains(name)));
            if unlike_all.insert(unlike).is_empty() {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(has_key: bool, found: &[[u64; 2]]) -> WrittenRow {
        let columns = ["a", "b"].map(String::from).into();
        WrittenRow { columns, has_key, found: found.iter().map(|it| it.to_vec()).collect() }
    }

    #[tokio::test]
    async fn a_written_row_must_end_as_in_some_order() {
        for (case, has_key, own, volatile, expected) in [
            ("as in the second", true, &[[3, 4]][..], None, true),
            ("written between two statements", true, &[[1, 4]], None, true),
            ("the same with no key", false, &[[1, 4]], None, false),
            ("stale", true, &[[1, 9]], None, false),
            ("lost", true, &[], None, false),
            ("there twice", false, &[[1, 2], [1, 2]], None, false),
            ("volatile", true, &[[1, 9]], Some("b"), true),
            ("volatile and wiped", true, &[[1, 0]], Some("b"), false),
            ("beside a volatile column", false, &[[9, 9]], Some("b"), false),
        ] {
            let orders = [row(has_key, &[[1, 2]]), row(has_key, &[[3, 4]])];
            let volatile = volatile.map(String::from).into_iter().collect();
            assert_eq!(is_allowed(&row(has_key, own), orders.iter(), &volatile).await.unwrap(), expected, "{case}");
        }
        assert!(!is_allowed(&row(true, &[]), [].iter(), &Columns::new()).await.unwrap(), "no order is possible");
    }
}
