//! Tables that are empty between two commits and have rows again later. No query fails meanwhile, and each is wrong.

use std::collections::BTreeMap;

use anyhow::Result;

use super::breaks::{Break, BreakKind, Broken};
use super::checked_table::CheckedTable;
use super::gaps::{Gaps, Matters};
use crate::checks::failure_history::{FailureHistory, FailureWindow, Progress};
use crate::engine::CheckSession;
use crate::engine::queries::Queries;
use crate::model::TableName;
use crate::sql::{Statement, Words};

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
    gaps: Gaps,
}

impl Watched {
    async fn has_row(&mut self, session: &mut dyn CheckSession, query: &str) -> Result<Option<bool>> {
        let rows = self.gaps.answer(Matters::Always, NOT_KNOWN, session.try_rolled_back(query).await?);
        Ok(rows.map(|rows| !rows.is_empty()))
    }

    /// A workload's insert may come between the commit and the look. The rows that the snapshot had are gone all the same.
    async fn has_only_new_rows(
        &mut self,
        session: &mut dyn CheckSession,
        table: &CheckedTable,
        statements: &[&Statement],
    ) -> Result<bool> {
        let state = table.state(session.dialect(), &table.relation, false);
        if statements.iter().any(|it| it.starts_with("TRUNCATE") && it.mentions.contains(&state.old.name.table)) {
            return Ok(true);
        }
        match state.address(0).as_deref() {
            Some([(id, newest)]) if state.old.columns[*id].is_counter() => {
                return Ok(self.has_row(session, &state.queries().any_row_up_to(*id, newest)).await? == Some(false));
            }
            Some(key)
                if self.has_row(session, &state.queries().find(&[key[0].0], &key.to_vec())).await? == Some(true) => {}
            _ => self.doubt = Some("a workload commits rows, which cannot be told from the snapshot's".into()),
        }
        Ok(false)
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
                if watched.batches > MOST_LOOKS_AFTER_BATCHES {
                    watched.doubt =
                        Some(format!("only its first {MOST_LOOKS_AFTER_BATCHES} batches of deletes were watched"));
                    continue;
                }
            }
            let query = Queries::new(session.dialect(), relation).by_search_path().any_row();
            let mut is_empty = watched.has_row(session, &query).await? == Some(false);
            if !is_empty && self.workload_commits && !statements.iter().any(|it| may_fill(&name.table, it)) {
                is_empty = watched.has_only_new_rows(session, table, statements).await?;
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
        for (place, Watched { doubt, gaps, .. }) in &mut self.watched {
            let is_filled = || statements.iter().any(|it| may_fill(&tables[*place].relation.name.table, it));
            if let Some(doubt) = doubt.as_ref().filter(|_| is_filled()) {
                gaps.add(Matters::Always, format!("{NOT_KNOWN}: {doubt}"));
            }
        }
    }

    pub fn gaps(&self, tables: &[CheckedTable]) -> Vec<(TableName, Gaps)> {
        self.watched.iter().map(|(place, it)| (tables[*place].relation.name.clone(), it.gaps.clone())).collect()
    }

    /// A table that stays empty is for the comparison of rows to judge.
    pub fn take_refilled(&mut self) -> impl Iterator<Item = FailureWindow<Broken>> {
        self.watched.values_mut().filter_map(|it| it.history.take()).filter(|window| window.fixed_by.is_some())
    }
}
