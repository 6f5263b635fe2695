//! Tables that are empty between two commits and have rows again later. No query fails meanwhile, and each is wrong.

use std::collections::BTreeMap;

use anyhow::Result;

use super::breaks::{Break, BreakKind, Broken};
use super::checked_table::CheckedTable;
use super::code::operations_of;
use super::trial::{Matters, Trial};
use crate::checks::failure_history::{FailureHistory, FailureWindow, Progress};
use crate::engine::queries::Queries;
use crate::engine::{Relation, Schema};

use crate::sql::operation::{Alteration, Name};
use crate::sql::{Operation, Statement};

/// A purge has thousands of batches, and each look would pass over the dead rows of all before it.
const MOST_LOOKS_AFTER_BATCHES: usize = 100;
const NOT_KNOWN: &str = "it is not known whether it is empty before it gets rows again";

pub struct EmptyTables {
    /// By the tables' places among the checked ones.
    watched: BTreeMap<usize, Watched>,
    /// A workload's inserts are no reload, as into a table of sessions that have all expired and are purged.
    workload_commits: bool,
    statements_seen: usize,
}

#[derive(Default)]
struct Watched {
    history: FailureHistory<Broken>,
    /// How many commits had a `DELETE` with a condition.
    batches: usize,
    /// Why it may have been empty unseen, which matters once a statement adds rows.
    doubt: Option<String>,
}

async fn has_row(trial: &mut Trial, query: &str) -> Result<Option<bool>> {
    Ok(trial.read(Matters::Always, NOT_KNOWN, query).await?.map(|rows| !rows.is_empty()))
}

impl Watched {
    /// A workload's insert may come between the commit and the look. The rows that the snapshot had are gone all the same.
    async fn has_only_new_rows(
        &mut self,
        trial: &mut Trial,
        table: &CheckedTable,
        operations: &[Operation],
    ) -> Result<bool> {
        let state = table.state(trial.dialect, &table.relation, false);
        let is_it = |name: &Name| name.matches(&state.old.name);
        if operations.iter().any(|it| matches!(it, Operation::Truncate { tables, .. } if tables.iter().any(is_it))) {
            return Ok(true);
        }
        match state.address(0).as_deref() {
            Some([(id, newest)]) if state.old.columns[*id].is_counter() => {
                return Ok(has_row(trial, &state.queries().any_row_up_to(*id, newest)).await? == Some(false));
            }
            Some(key) if has_row(trial, &state.queries().find(&[key[0].0], &key.to_vec())).await? == Some(true) => {}
            _ => self.doubt = Some("a workload commits rows, which cannot be told from the snapshot's".into()),
        }
        Ok(false)
    }
}

/// The tables whose names it gives to other rows than they had.
fn replaced_by(operation: &Operation) -> Vec<&Name> {
    let mut names = Vec::new();
    match operation {
        Operation::CreateTable(new) => names.push(&new.table),
        Operation::RenameTables(pairs) => names.extend(pairs.iter().map(|(_, new)| new)),
        _ => {}
    }
    for change in operation.table_changes() {
        match change {
            Alteration::Rename(new) => names.push(new),
            Alteration::ExchangePartition(other) => names.extend([other].into_iter().chain(operation.table())),
            Alteration::SetSchema(_)
            | Alteration::AttachPartition(_)
            | Alteration::DetachPartition { .. }
            | Alteration::EmptyPartitions(_) => names.extend(operation.table()),
            _ => {}
        }
    }
    names
}

fn is_among<'a>(table: &Relation, names: impl IntoIterator<Item = &'a Name>) -> bool {
    let is_it = |name: &Name| [&table.name].into_iter().chain(&table.partitions).any(|it| name.is(&it.table));
    names.into_iter().any(|name| is_it(name) || name.is_computed())
}

fn may_empty(table: &Relation, operation: &Operation) -> bool {
    let cascades = |name: &Name| table.foreign_keys.iter().any(|key| name.is(&key.parent.table));
    match operation {
        Operation::Truncate { tables, .. } => is_among(table, tables) || tables.iter().any(cascades),
        Operation::Delete(rows) => is_among(table, [&rows.table]) || cascades(&rows.table),
        Operation::Drop(drop) => drop.names.iter().any(|name| table.partitions.iter().any(|it| name.matches(it))),
        _ => is_among(table, replaced_by(operation)),
    }
}

fn may_fill(table: &Relation, operations: &[Operation]) -> bool {
    operations.iter().any(|operation| match operation {
        Operation::Insert(_) | Operation::Merge(_) => is_among(table, operation.table()),
        _ => *operation == Operation::Unknown || is_among(table, replaced_by(operation)),
    })
}

impl EmptyTables {
    pub fn new(workload_commits: bool) -> Self {
        Self { watched: BTreeMap::new(), workload_commits, statements_seen: 0 }
    }

    /// Looks at the tables that the `statements` may have emptied, and at those that were empty.
    pub async fn look(
        &mut self,
        trial: &mut Trial,
        tables: &[CheckedTable],
        statements: &[Vec<Operation>],
        at: Progress,
    ) -> Result<()> {
        self.statements_seen += statements.len();
        let operations = &statements.concat();
        self.note_unseen_refills(trial, tables, operations);
        let may_remove_rows = |it: &&Operation| {
            matches!(it, Operation::Truncate { .. } | Operation::Delete(_) | Operation::Drop(_))
                || !replaced_by(it).is_empty()
        };
        let emptying: Vec<_> = operations.iter().filter(may_remove_rows).collect();
        if emptying.is_empty() && !self.watched.values().any(|it| it.history.is_failing()) {
            return Ok(());
        }
        for (place, table) in tables.iter().enumerate() {
            let (relation, name) = (&table.relation, &table.relation.name);
            let own: Vec<_> = emptying.iter().filter(|it| may_empty(relation, it)).collect();
            let was_empty = self.watched.get(&place).is_some_and(|it| it.history.is_failing());
            let is_due = match was_empty {
                true => !self.workload_commits || may_fill(relation, operations),
                false => table.had_rows && !own.is_empty(),
            };
            if !is_due {
                continue;
            }
            trial.turn_to(name);
            let watched = self.watched.entry(place).or_default();
            if !was_empty && own.into_iter().all(|it| matches!(it, Operation::Delete(rows) if !rows.are_all())) {
                watched.batches += 1;
                if watched.batches > MOST_LOOKS_AFTER_BATCHES {
                    watched.doubt =
                        Some(format!("only its first {MOST_LOOKS_AFTER_BATCHES} batches of deletes were watched"));
                    continue;
                }
            }
            let query = Queries::new(trial.dialect, relation).by_search_path().any_row();
            let mut is_empty = has_row(trial, &query).await? == Some(false);
            if !is_empty && self.workload_commits && !may_fill(relation, operations) {
                is_empty = watched.has_only_new_rows(trial, table, operations).await?;
            }
            let found = Break { query, ..Break::new(BreakKind::Empty, "reads of", name, &[], "") };
            let failure = is_empty.then(|| Broken { name: name.clone(), breaks: vec![found] });
            watched.history.record(at, failure, |_, _| true);
        }
        Ok(())
    }

    /// No pause follows the last commit. A command's repeated statements are in `all` once, so its count may run ahead.
    pub async fn look_at_the_end(
        &mut self,
        trial: &mut Trial,
        tables: &[CheckedTable],
        all: &[&Statement],
        schema: &Schema,
        at: Progress,
    ) -> Result<()> {
        let unseen = &operations_of(&all[self.statements_seen.min(all.len().saturating_sub(1))..], schema);
        if !self.watched.values().any(|it| it.history.is_failing()) {
            self.note_unseen_refills(trial, tables, &unseen.concat());
            return Ok(());
        }
        self.look(trial, tables, unseen, at).await
    }

    fn note_unseen_refills(&self, trial: &mut Trial, tables: &[CheckedTable], operations: &[Operation]) {
        for (table, watched) in self.watched.iter().map(|(place, it)| (&tables[*place].relation, it)) {
            if let Some(doubt) = watched.doubt.as_ref().filter(|_| may_fill(table, operations)) {
                trial.turn_to(&table.name);
                trial.not_tried(Matters::Always, format!("{NOT_KNOWN}: {doubt}"));
            }
        }
    }

    /// A table that stays empty is for the comparison of rows to judge.
    pub fn take_refilled(&mut self) -> impl Iterator<Item = FailureWindow<Broken>> {
        self.watched.values_mut().filter_map(|it| it.history.take()).filter(|window| window.fixed_by.is_some())
    }
}
