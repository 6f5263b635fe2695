//! Puts a file's statements and rewrites in order. Slow work cannot stay in the author's transaction, so that is split,
//! but never where live traffic would see a state that the author kept hidden, such as a dropped view or an empty
//! table. There the transaction stays whole, and the slow work goes ahead of it or after it.

use std::collections::HashSet;
use std::mem::take;
use std::ops::Range;

use super::draft::Item;
use super::operations::{
    drops_an_object, drops_rows, is_control, is_definition, is_set, is_work, only_removes, renames,
};
use super::postgres::{OpenTransaction, drops};
use super::rewrite::{Part, Piece, Placement, Rewrite, Step, commented_out};
use super::settings::Settings;
use super::suspects::Charge;
use super::transactions::{hides_a_state, refuse_what_cannot_be_split};
use super::{mysql, postgres};
use crate::migrations::Migration;
use crate::model::Flavour;
use crate::sql::operation::{Alteration, Clause, Operation, Scope};
use crate::sql::{Dialect, Effect, Identifiers, Statement};
use crate::support::text::clipped;

/// An error begins with the line that it is about.
pub fn steps(
    settings: Settings,
    migration: &Migration,
    transactions: &[Range<usize>],
    items: Vec<Item>,
) -> Result<Vec<Step>, String> {
    let dialect = settings.dialect();
    refuse_what_cannot_be_split(settings, migration)?;
    // A rewrite's own first step finds a missing right, but by then the earlier statements have committed.
    let pieces = items.iter().filter(|item| is_work(item.statement)).flat_map(|item| match &item.pieces {
        Some(pieces) => pieces.iter().map(Piece::rewrite).collect(),
        None => vec![None],
    });
    let mut rights: Vec<_> = pieces.skip(1).flatten().flat_map(|rewrite| rewrite.rights.clone()).collect();
    let mut seen = HashSet::new();
    rights.retain(|check| seen.insert(check.clone()));
    let (mut items, mut sequence) = (items.into_iter(), Sequence::new(settings));
    for range in transactions {
        sequence.add_transaction(items.by_ref().take(range.len()).collect())?;
    }
    let mut steps = sequence.steps;
    let is_setting = |step: &&mut Step| step.parts.iter().all(|part| is_setting(dialect, &part.sql));
    let first = steps.iter_mut().take_while(is_setting).count();
    match (postgres::rights_check(&rights), steps.get_mut(first).filter(|step| step.is_transaction)) {
        (Some(check), Some(step)) => {
            let settings = step.parts.iter().take_while(|part| is_set(&dialect.parse(&part.sql).operation)).count();
            step.parts.insert(settings, check);
        }
        (Some(check), None) => steps.insert(first, Step::transaction(check)),
        (None, _) => {}
    }
    if let Some(last) = steps.last_mut().and_then(|step| step.parts.last_mut()) {
        last.comment.insert_str(0, &sequence.comment);
    }
    Ok(steps)
}

struct Sequence {
    settings: Settings,
    steps: Vec<Step>,
    /// Comment lines for whatever comes next.
    comment: String,
    open: OpenTransaction,
    /// The first statement in `open` that must not be seen without the rest of its transaction.
    hidden_by: Option<String>,
    /// How many checks and statements of `open`, tables that it locks, and steps of `finish` come before that one.
    visible: [usize; 4],
    /// The names in the statements since then that add or change something.
    hidden_changes: Vec<Identifiers>,
    finish: Vec<Step>,
    /// The conditions of the rewrites that have ended, and of those that end with `open` and `finish`.
    done: Vec<String>,
    done_next: Vec<String>,
    /// The first statement of the author's transaction that has dropped a column or a table.
    dropped_rows: Option<String>,
    /// How many steps there were, when the last was of the author's own MySQL statements.
    authors_run_ends: Option<usize>,
}

impl Sequence {
    fn new(settings: Settings) -> Self {
        Self {
            settings,
            steps: Vec::new(),
            comment: String::new(),
            open: OpenTransaction::default(),
            hidden_by: None,
            visible: [0; 4],
            hidden_changes: Vec::new(),
            finish: Vec::new(),
            done: Vec::new(),
            done_next: Vec::new(),
            dropped_rows: None,
            authors_run_ends: None,
        }
    }

    fn add_transaction(&mut self, mut items: Vec<Item>) -> Result<(), String> {
        let statements: Vec<_> = items.iter().map(|item| item.statement).collect();
        let is_changed = items.iter().any(Item::is_changed);
        let stands_alone = statements
            .iter()
            .any(|it| it.effect == Effect::StandsAlone || matches!(it.operation(), Operation::CallProcedure(_)));
        if self.settings.server.flavour != Flavour::Postgres {
            return self.add_mysql_transaction(items);
        } else if !is_changed || (stands_alone && items.iter().all(|item| item.pieces.is_none())) {
            let mut parts = Vec::new();
            for item in items {
                self.comment += &item.comment;
                parts.extend((!is_control(item.statement)).then(|| self.part(&item.statement.sql)));
            }
            let is_repeatable = statements.iter().all(|it| is_set(it.operation()));
            let step = Step { parts, is_transaction: !stands_alone, is_repeatable, pause: None };
            self.steps.extend(Some(step).filter(|step| !step.parts.is_empty()));
            return Ok(());
        }
        let (mut postponed, last_drops) = (Vec::new(), drops::take_out(&mut items));
        // One that was of an earlier transaction is not taken back in the original either.
        (self.dropped_rows, self.done) = (None, Vec::new());
        for (index, item) in items.into_iter().enumerate() {
            self.comment += &item.comment;
            if is_control(item.statement) {
                continue;
            }
            let (statement, later) = (item.statement, &statements[index + 1..]);
            let at = |why: String| format!("{} (`{}`) cannot be rewritten: {why}", statement.line, statement.summary());
            if item.pieces.is_none() && item.charges.contains(&Charge::Slow) {
                self.must_be_free().map_err(at)?;
                self.commit();
            }
            let kept =
                || vec![Piece::Kept { sql: statement.sql.clone(), is_repeatable: is_set(statement.operation()) }];
            for piece in item.pieces.unwrap_or_else(kept) {
                match piece {
                    Piece::Kept { sql, is_repeatable } => self.keep(&sql, is_repeatable, later),
                    Piece::Rewritten(rewrite) => match (&rewrite.must_go_ahead, self.must_wait(&rewrite)) {
                        (Some(why), must_wait) if must_wait || self.hidden_by.is_none() => return Err(at(why.clone())),
                        (_, true) => postponed.push(rewrite),
                        (_, false) => self.add_rewrite(*rewrite, statement, later).map_err(at)?,
                    },
                }
            }
            if let Some(drop) = self.dropped_rows.as_ref().filter(|_| !(self.finish.is_empty() && postponed.is_empty()))
            {
                return Err(at(format!(
                    "`{drop}` would commit before this is checked, and no failure could take it back; give that a \
                     later migration"
                )));
            }
        }
        self.commit();
        for rewrite in postponed {
            self.place(*rewrite);
            self.commit();
        }
        last_drops.iter().for_each(|sql| self.keep(sql, false, &[]));
        self.commit();
        Ok(())
    }

    /// A schema change commits by itself there, so only changes of rows share a transaction.
    fn add_mysql_transaction(&mut self, items: Vec<Item>) -> Result<(), String> {
        let work = items.iter().filter(|item| is_work(item.statement)).count();
        if let Some(changed) = items.iter().find(|item| item.is_changed() && work > 1) {
            let (line, summary) = (changed.statement.line, changed.statement.summary());
            return Err(format!("{line} (`{summary}`) cannot be rewritten: other statements must commit with it"));
        }
        let mut parts = Vec::new();
        for item in items {
            self.comment += &item.comment;
            if is_control(item.statement) {
                continue;
            }
            let retried = || {
                let sql = item.statement.text();
                item.charges.contains(&Charge::Queued).then(|| vec![mysql::retried(self.settings, sql).into()])
            };
            let Some(pieces) = item.pieces.or_else(retried) else {
                parts.push(self.part(&item.statement.sql));
                continue;
            };
            self.push_mysql(take(&mut parts), false);
            for piece in pieces {
                if let Piece::Rewritten(rewrite) = piece {
                    self.place(*rewrite);
                    self.commit();
                }
            }
        }
        self.push_mysql(parts, work > 1);
        Ok(())
    }

    fn push_mysql(&mut self, parts: Vec<Part>, is_transaction: bool) {
        let is_repeatable = parts.iter().all(|part| is_setting(self.settings.dialect(), &part.sql));
        let goes_on = !is_transaction && self.authors_run_ends == Some(self.steps.len());
        match self.steps.last_mut().filter(|_| goes_on) {
            _ if parts.is_empty() => return,
            Some(last) => {
                last.parts.extend(parts);
                last.is_repeatable &= is_repeatable;
            }
            None => self.steps.push(Step { parts, is_transaction, is_repeatable, pause: None }),
        }
        self.authors_run_ends = (!is_transaction).then_some(self.steps.len());
    }

    fn part(&mut self, sql: &str) -> Part {
        Part { comment: take(&mut self.comment), sql: sql.to_owned() }
    }

    fn keep(&mut self, sql: &str, is_repeatable: bool, later: &[&Statement]) {
        let parsed = self.settings.dialect().parse(sql);
        let (operation, drops) = (&parsed.operation, parsed.operations().any(drops_an_object));
        let first_line = sql.get(parsed.span.clone()).and_then(|text| text.lines().next()).unwrap_or_default();
        // It may be slow, or need what a rewrite has yet to finish, or be regretted if that fails.
        let must_wait =
            (!self.open.locks.is_empty() && !is_definition(operation)) || (drops && !self.finish.is_empty());
        if self.hidden_by.is_none() && must_wait {
            self.commit();
        }
        if parsed.operations().any(drops_rows) {
            self.dropped_rows.get_or_insert_with(|| clipped(first_line, 60));
        }
        if self.hidden_by.is_none() && hides_a_state(operation, later) {
            self.visible = [self.open.checks.len(), self.open.parts.len(), self.open.locks.len(), self.finish.len()];
            self.hidden_by = Some(clipped(first_line, 60));
        }
        self.open.has_authors |= !is_set(operation);
        if self.hidden_by.is_some() && !only_removes(operation) {
            self.hidden_changes.push(Identifiers::in_code(self.settings.dialect(), sql));
        }
        let part = self.part(sql);
        self.open.parts.push(part);
        self.open.runs_once |= !is_repeatable;
    }

    fn must_be_free(&self) -> Result<(), String> {
        match &self.hidden_by {
            Some(sql) => {
                Err(format!("it must commit together with `{sql}`, or live traffic would see the state between"))
            }
            None => Ok(()),
        }
    }

    fn must_wait(&self, rewrite: &Rewrite) -> bool {
        let Placement::AheadOrAfter(columns) = &rewrite.placement else { return false };
        self.hidden_changes.iter().any(|names| columns.iter().any(|column| names.contains(column)))
    }

    fn add_rewrite(&mut self, rewrite: Rewrite, statement: &Statement, later: &[&Statement]) -> Result<(), String> {
        if rewrite.prepare.is_empty() && rewrite.swap.is_empty() {
            return Ok(());
        }
        if matches!(rewrite.placement, Placement::InPlace) {
            self.must_be_free()?;
            let refills =
                |it: &&&Statement| statement.mentions.first().is_some_and(|own| it.inserts_into.contains(own));
            if let Some(insert) =
                later.iter().find(refills).filter(|_| matches!(statement.operation(), Operation::Delete(_)))
            {
                return Err(format!("live traffic would miss its rows until line {} puts others in", insert.line));
            }
        }
        if !rewrite.prepare.is_empty() || (self.hidden_by.is_none() && !self.finish.is_empty()) {
            self.commit_what_may_be_seen();
        }
        if self.hidden_by.is_some() && !matches!(rewrite.placement, Placement::AheadOrAfter(_)) {
            self.hidden_changes.push(Identifiers::of([statement]));
        }
        self.place(rewrite);
        Ok(())
    }

    fn place(&mut self, mut rewrite: Rewrite) {
        let contract = rewrite.expansion.as_ref().map_or(&[][..], |it| &it.contract);
        self.comment += &to_paste("Once no running version uses the old name, a later release runs:", contract);
        self.comment += &to_paste("If this stops half way, run the file again, or abandon it with:", &rewrite.abandon);
        let first = rewrite.prepare.iter_mut().flat_map(|step| &mut step.parts).chain(&mut rewrite.swap).next();
        if let Some(first) = first {
            first.comment.insert_str(0, &take(&mut self.comment));
        }
        if let Some(last) = rewrite.prepare.last_mut().filter(|_| rewrite.swap.is_empty()) {
            last.is_repeatable &= !rewrite.runs_once;
        }
        self.steps.extend(rewrite.prepare);
        let is_over = rewrite.swap.is_empty() && rewrite.finish.is_empty();
        (if is_over { &mut self.done } else { &mut self.done_next }).extend(rewrite.is_done);
        if !rewrite.swap.is_empty() {
            self.open.runs_once |= rewrite.runs_once;
            let drops_a_rule = |part: &Part| {
                let is_one = |it: &Clause<Alteration>| matches!(it.kind, Alteration::DropConstraint { .. });
                let operation = self.settings.dialect().parse(&part.sql).operation;
                matches!(operation, Operation::AlterTable(alter) if alter.actions.iter().all(is_one))
            };
            self.open.checks.extend(rewrite.violation_check.filter(|_| self.open.parts.iter().all(drops_a_rule)));
            self.open.checks.extend(rewrite.checks);
            self.open.parts.extend(rewrite.swap);
            self.open.locks.extend(rewrite.locks.filter(|table| !self.open.locks.contains(table)));
        }
        self.finish.extend(rewrite.finish);
    }

    fn commit_what_may_be_seen(&mut self) {
        if self.hidden_by.is_none() {
            return self.commit();
        }
        let [checks, parts, locks, finish] = take(&mut self.visible);
        let hidden = OpenTransaction {
            checks: self.open.checks.split_off(checks),
            parts: self.open.parts.split_off(parts),
            runs_once: true,
            has_authors: take(&mut self.open.has_authors),
            locks: self.open.locks.clone(),
        };
        self.open.locks.truncate(locks);
        let state = (self.hidden_by.take(), take(&mut self.hidden_changes), self.finish.split_off(finish));
        let done_next = take(&mut self.done_next);
        self.commit();
        (self.open, self.done_next) = (hidden, done_next);
        (self.hidden_by, self.hidden_changes, self.finish) = state;
    }

    fn commit(&mut self) {
        let mut open = take(&mut self.open);
        if open.has_authors && !self.done.is_empty() {
            open.checks.insert(0, postgres::unless_done(&self.done));
        }
        // The conditions have the old names.
        if open.has_authors
            && open.parts.iter().any(|part| renames(&self.settings.dialect().parse(&part.sql).operation))
        {
            self.done.clear();
        }
        self.done.append(&mut self.done_next);
        self.steps.extend((!open.parts.is_empty()).then(|| postgres::guarded(self.settings, open)));
        self.steps.append(&mut self.finish);
        (self.hidden_by, self.hidden_changes) = (None, Vec::new());
    }
}

/// A comment with statements for a person to run. Empty where there are none.
fn to_paste(words: &str, statements: &[String]) -> String {
    let lines: String = statements.iter().map(|sql| commented_out(&format!("{sql};"))).collect();
    if lines.is_empty() { lines } else { format!("-- {words}\n{lines}\n") }
}

/// A statement that changes the session, and that a file of its own would have to repeat.
pub fn is_setting(dialect: Dialect, sql: &str) -> bool {
    matches!(dialect.parse(sql).operation, Operation::Set(setting) if setting.scope != Scope::Local)
}
