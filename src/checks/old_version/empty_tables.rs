//! Tables that are empty between two commits and have rows again later. No query fails meanwhile, and each is wrong.

use std::collections::BTreeMap;

use anyhow::Result;

use super::breaks::{Break, BreakKind, Broken};
use super::checked_table::CheckedTable;
use crate::checks::failure_history::{FailureHistory, FailureWindow, Progress};
use crate::engine::CheckSession;
use crate::engine::queries::Queries;
use crate::model::Unchecked;
use crate::sql::{Statement, Words};

/// A purge has thousands of batches, and each look would pass over the dead rows of all before it.
const MOST_LOOKS_AFTER_BATCHES: usize = 100;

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
    /// A statement may have added rows when the table was no longer looked at after each batch.
    may_be_refilled_unseen: bool,
}

impl Watched {
    fn has_too_many_batches(&self) -> bool {
        self.batches > MOST_LOOKS_AFTER_BATCHES
    }
}

fn may_empty_a_table(words: &Words) -> bool {
    words.have_any(&["truncate", "rename", "create table", "delete"])
}

fn may_be_a_batch(words: &Words) -> bool {
    words.have("delete") && words.have_any(&["where", "limit"]) && !words.have_any(&["truncate", "rename"])
}

fn may_fill(table: &str, statement: &Statement) -> bool {
    let words = Words::of([statement]);
    let verbs = ["insert", "replace", "merge", "copy", "load", "rename", "create table", "attach", "exchange"];
    words.have("call") || (words.have(table) && words.have_any(&verbs))
}

impl EmptyTables {
    pub fn new(workload_commits: bool) -> Self {
        Self { watched: BTreeMap::new(), workload_commits, statements_seen: 0 }
    }

    /// Looks at the tables that the `statements` may have emptied, and at those that were empty.
    pub async fn look(
        &mut self,
        session: &mut dyn CheckSession,
        tables: &[CheckedTable],
        statements: &[&Statement],
        at: Progress,
    ) -> Result<()> {
        self.statements_seen += statements.len();
        self.note_unseen_refills(tables, statements);
        let emptying: Vec<_> = statements.iter().map(|it| Words::of([*it])).filter(may_empty_a_table).collect();
        if emptying.is_empty() && !self.watched.values().any(|it| it.history.is_failing()) {
            return Ok(());
        }
        for (place, table) in tables.iter().enumerate() {
            let (relation, name) = (&table.relation, &table.relation.name);
            let names = || relation.foreign_keys.iter().map(|key| &key.parent).chain([name]);
            let own: Vec<_> = emptying.iter().filter(|words| names().any(|name| words.have(&name.table))).collect();
            let was_empty = self.watched.get(&place).is_some_and(|it| it.history.is_failing());
            let is_due = match was_empty {
                true => !self.workload_commits || statements.iter().any(|it| may_fill(&name.table, it)),
                false => table.had_rows && !own.is_empty(),
            };
            if !is_due {
                continue;
            }
            let watched = self.watched.entry(place).or_default();
            if !was_empty && own.into_iter().all(may_be_a_batch) {
                watched.batches += 1;
                if watched.has_too_many_batches() {
                    continue;
                }
            }
            let query = Queries::new(session.dialect(), relation).by_search_path().any_row();
            let is_empty = session.try_rolled_back(&query).await?.is_ok_and(|rows| rows.is_empty());
            let found = Break { query, ..Break::new(BreakKind::Empty, "reads of", name, &[], "") };
            let failure = is_empty.then(|| Broken { name: name.clone(), breaks: vec![found] });
            watched.history.record(at, failure, |_, _| true);
        }
        Ok(())
    }

    /// No pause follows the last commit. A command's repeated statements are in `all` once, so its count may run ahead.
    pub async fn look_at_the_end(
        &mut self,
        session: &mut dyn CheckSession,
        tables: &[CheckedTable],
        all: &[&Statement],
        at: Progress,
    ) -> Result<()> {
        let unseen = &all[self.statements_seen.min(all.len().saturating_sub(1))..];
        if !self.watched.values().any(|it| it.history.is_failing()) {
            self.note_unseen_refills(tables, unseen);
            return Ok(());
        }
        self.look(session, tables, unseen, at).await
    }

    fn note_unseen_refills(&mut self, tables: &[CheckedTable], statements: &[&Statement]) {
        for (place, watched) in self.watched.iter_mut().filter(|(_, it)| it.has_too_many_batches()) {
            let name = &tables[*place].relation.name;
            watched.may_be_refilled_unseen |= statements.iter().any(|it| may_fill(&name.table, it));
        }
    }

    pub fn unchecked(&self, tables: &[CheckedTable]) -> Vec<Unchecked> {
        let unseen = self.watched.iter().filter(|(_, it)| it.may_be_refilled_unseen);
        let reason = format!(
            "whether it is empty before it gets rows again: only its first {MOST_LOOKS_AFTER_BATCHES} batches of \
             deletes were watched"
        );
        let note = |place: usize| Unchecked { object: tables[place].relation.name.to_string(), reason: reason.clone() };
        unseen.map(|(place, _)| note(*place)).collect()
    }

    /// A table that stays empty is for the comparison of rows to judge.
    pub fn take_refilled(&mut self) -> impl Iterator<Item = FailureWindow<Broken>> {
        self.watched.values_mut().filter_map(|it| it.history.take()).filter(|window| window.fixed_by.is_some())
    }
}
