//! Edits a table's plan until its rows pass its checks and fall into their partitions. The server evaluates each check
//! on rows that are not stored: first on a sample, and then on all.

use std::collections::BTreeSet;
use std::ops::Range;

use anyhow::Result;

use super::candidates::{Candidate, Edit, Guesser};
use super::plan::{DEEPEST, Plan, TablePlan};
use super::row_sql::{Cell, ROW};
use super::spelling::{NUMBERS, spelling};
use super::values::Values;
use crate::engine::{Client, ErrorKind, Rejection, TextRows};
use crate::model::Family;
use crate::sql::ScriptError;
use crate::twin::expression::operands;
use crate::twin::table::Check;
use crate::twin::value_type::Kind;

const SAMPLE: u64 = 200;
/// For one table or partition.
const MOST_GUESSES: usize = 1500;

#[derive(Clone)]
struct Rule {
    title: String,
    sql: String,
    columns: Vec<usize>,
    /// The sources of those columns, and of all that they are made from.
    sources: Vec<usize>,
    /// It only shows whether an expression fails, which is not worth computing for every row twice.
    is_for_sample_only: bool,
}

pub struct Solver<'a> {
    session: &'a mut dyn Client,
    plan: &'a mut Plan,
    table: usize,
    segment: Option<usize>,
    /// Rows outside the sample that broke a rule.
    counterexamples: BTreeSet<u64>,
    guesses: usize,
}

impl<'a> Solver<'a> {
    pub fn new(session: &'a mut dyn Client, plan: &'a mut Plan, table: usize) -> Self {
        Self { session, plan, table, segment: None, counterexamples: BTreeSet::new(), guesses: 0 }
    }

    /// What cannot be satisfied becomes the table's `problem`.
    pub async fn solve_table(mut self) -> Result<()> {
        self.plan.settle_table(self.table);
        if self.own().rows == 0 || self.own().is_kept {
            return Ok(());
        }
        self.try_fills().await?;
        let mut rules = self.table_rules();
        let mut unsolved = self.solve(rules.clone()).await?;
        if unsolved.is_none() && !self.own().unmet_predicates.is_empty() {
            rules.extend(self.own().unmet_predicates.iter().flat_map(|check| self.rules(check)));
            unsolved = self.solve(rules.clone()).await?;
        }
        for segment in 0..self.own().segments.len() {
            let mut own: Vec<_> =
                self.own().segments[segment].conditions.iter().flat_map(|it| self.rules(it)).collect();
            let sources: Vec<_> = own.iter().flat_map(|rule| rule.sources.clone()).collect();
            own.extend(rules.iter().filter(|rule| rule.sources.iter().any(|it| sources.contains(it))).cloned());
            if unsolved.is_none() {
                (self.segment, self.guesses) = (Some(segment), 0);
                unsolved = self.solve(own).await?;
            }
        }
        self.plan.tables[self.table].problem = unsolved.map(|title| format!("no generated values satisfy {title}"));
        self.plan.settle_table(self.table);
        Ok(())
    }

    fn own(&self) -> &TablePlan {
        &self.plan.tables[self.table]
    }

    /// A mistake in an expression that a person wrote is theirs to mend.
    async fn try_fills(&mut self) -> Result<()> {
        let fills = self.own().sources.iter().enumerate().filter_map(|(at, it)| Some((at, it.shape.fill.clone()?)));
        for (column, fill) in fills.collect::<Vec<_>>() {
            let mistake = |problem: String| ScriptError::new(fill.line, problem);
            let value = self.plan.cell(Cell::new(self.table, column, None));
            let value = value.ok_or_else(|| mistake("this expression depends on its own column".into()))?;
            let sql = format!("SELECT {value} FROM ({}) AS g", self.sample());
            self.session.run(&sql).await?.map_err(|error| mistake(format!("this expression fails: {error}")))?;
        }
        Ok(())
    }

    fn table_rules(&self) -> Vec<Rule> {
        let (table, dialect) = (&self.plan.catalog[self.table], self.plan.dialect);
        let mut rules: Vec<_> = table.checks.iter().flat_map(|check| self.rules(check)).collect();
        let mut expressions = table.index_expressions.clone();
        for (column, value_type) in table.columns.iter().zip(&table.types) {
            let (title, sql) = (format!("the column {}", column.name), dialect.name(&column.name));
            if column.is_generated && !column.is_nullable && dialect.family() == Family::Postgres {
                rules.extend(self.rules(&Check { title: title.clone(), sql: format!("{sql} IS NOT NULL") }));
            }
            if column.is_generated || matches!(value_type.kind, Kind::Array(_) | Kind::Formula { .. } | Kind::Unknown) {
                expressions.push(Check { title, sql });
            }
        }
        for Check { title, sql } in expressions {
            let sql = format!("length({}) >= 0", (spelling(dialect).as_text)(&sql));
            if rules.iter().all(|rule| rule.sql != sql) {
                rules.push(Rule { is_for_sample_only: true, ..self.rule(&title, sql) });
            }
        }
        rules
    }

    fn rules(&self, check: &Check) -> Vec<Rule> {
        operands(self.plan.dialect, &check.sql, "and").into_iter().map(|sql| self.rule(&check.title, sql)).collect()
    }

    fn rule(&self, title: &str, sql: String) -> Rule {
        let (table, plan) = (&self.plan.catalog[self.table], self.own());
        let (columns, mut sources) = (table.columns_in(&sql), Vec::new());
        let mut next = columns.clone();
        for _ in 0..DEEPEST {
            for column in std::mem::take(&mut next) {
                let source = plan.source_of[column];
                if !sources.contains(&source) {
                    sources.push(source);
                    if let Values::Expression(sql) = &plan.sources[source].values {
                        next.extend(table.columns_in(sql));
                    }
                }
            }
        }
        Rule { title: title.into(), sql, columns, sources, is_for_sample_only: false }
    }

    /// Gives the title of a rule that it could not satisfy.
    async fn solve(&mut self, mut rules: Vec<Rule>) -> Result<Option<String>> {
        let mut broken = None;
        for _ in 0..4 * rules.len() + 10 {
            let mut shares = Vec::new();
            for rule in &rules {
                shares.push(self.share_broken(rule).await?);
            }
            let Some(first) = shares.iter().position(|share| *share > 0.0) else {
                broken = self.find_counterexamples(&rules).await?;
                if broken.is_none() {
                    return Ok(None);
                }
                continue;
            };
            broken = Some(rules[first].title.clone());
            // One edit for each broken rule before all are looked at again.
            let mut has_improved = false;
            for at in first..rules.len() {
                has_improved |= shares[at] > 0.0 && self.improve(at, &rules, &mut shares).await?;
            }
            if has_improved {
                continue;
            }
            // No single edit helps. One branch of an OR may be satisfied a part at a time.
            let (rule, before) = (rules.remove(first), self.own().clone());
            let branches = operands(self.plan.dialect, &rule.sql, "or");
            for sql in branches.iter().filter(|_| branches.len() > 1).cloned().collect::<Vec<_>>() {
                let parts = self.rules(&Check { title: rule.title.clone(), sql });
                if Box::pin(self.solve([parts, rules.clone()].concat())).await?.is_none() {
                    return Ok(None);
                }
                self.plan.tables[self.table] = before.clone();
            }
            break;
        }
        Ok(broken)
    }

    /// Makes the first edit that mends the rule and breaks no other, or else the one that helps most, if any does.
    async fn improve(&mut self, at: usize, rules: &[Rule], shares: &mut Vec<f64>) -> Result<bool> {
        let before = self.own().clone();
        let is_editable = |source: &usize| {
            before.sources[*source].shape.fill.is_none() && !self.plan.catalog[self.table].columns[*source].is_generated
        };
        let sources: Vec<_> = rules[at].sources.iter().copied().filter(is_editable).collect();
        let related = rules.iter().filter(|rule| rule.sources.iter().any(|source| sources.contains(source)));
        let related = related.map(|rule| rule.sql.as_str()).collect::<Vec<_>>().join(" AND ");
        let guesser = Guesser {
            plan: self.plan,
            table: self.table,
            segment: self.segment,
            check: &rules[at].sql,
            related: &related,
            sources: &sources,
        };
        let mut best: Option<(TablePlan, Vec<f64>, (f64, bool))> = None;
        for candidate in guesser.candidates() {
            self.guesses += 1;
            if self.guesses > MOST_GUESSES {
                break;
            }
            let edited: Vec<_> = candidate.iter().map(|(source, _)| *source).collect();
            self.apply(candidate);
            let mut after = shares.clone();
            after[at] = if self.own().rows == 0 { 1.0 } else { self.share_broken(&rules[at]).await? };
            if after[at] < shares[at] {
                for (other, rule) in rules.iter().enumerate() {
                    if other != at && rule.sources.iter().any(|source| edited.contains(source)) {
                        after[other] = self.share_broken(rule).await?;
                    }
                }
                // A rule that held and is now broken a little counts for more than the little, or the search would stop
                // at `rating >= 1` with `rating <= 5` nearly met.
                let cost = |shares: &[f64]| shares.iter().map(|it| it + f64::from(*it > 0.0)).sum::<f64>();
                let score = (cost(&after), self.own().rows < before.rows);
                let is_clean = after[at] == 0.0 && after.iter().zip(&*shares).all(|(now, then)| now <= then);
                if is_clean && !score.1 {
                    *shares = after;
                    return Ok(true);
                } else if score < best.as_ref().map_or((cost(shares), false), |best| best.2) {
                    best = Some((self.own().clone(), after, score));
                }
            }
            self.plan.tables[self.table] = before.clone();
        }
        let Some((plan, after, _)) = best else { return Ok(false) };
        (self.plan.tables[self.table], *shares) = (plan, after);
        Ok(true)
    }

    fn apply(&mut self, candidate: Candidate) {
        for (source, edit) in candidate {
            let source = &mut self.plan.tables[self.table].sources[source];
            match (edit, self.segment) {
                (Edit::Values(values), Some(segment)) => drop(source.by_segment.insert(segment, values)),
                (Edit::Values(values), None) => source.values = values,
                (Edit::Present(from, to), _) => (source.present, source.null_unless) = ((from, to), None),
                (Edit::NullUnless(check), _) => source.null_unless = Some(check),
            }
        }
        self.plan.settle_table(self.table);
    }

    fn rows(&self) -> Range<u64> {
        self.segment.map_or(0..self.own().rows, |segment| self.own().segment_rows()[segment].clone())
    }

    /// A query for the numbers of some rows, with the first and the last.
    fn sample(&self) -> String {
        let (rows, dialect) = (self.rows(), self.plan.dialect);
        let (count, divided_by) = ((rows.end - rows.start).min(SAMPLE), spelling(dialect).divided_by);
        let (last, steps) = ((rows.end - rows.start).saturating_sub(1), count.saturating_sub(1).max(1));
        let more: String =
            self.counterexamples.range(rows.clone()).map(|row| format!(" UNION ALL SELECT {row}")).collect();
        format!(
            "SELECT {} + n * {last} {divided_by} {steps} AS n FROM ({}) AS steps{more}",
            rows.start,
            (spelling(dialect).numbers)(0..count)
        )
    }

    /// The numbers of those of these rows that break the rule. None where it cannot be computed.
    async fn breaking(&mut self, rule: &Rule, rows: &str, most: u64) -> Result<Option<Vec<u64>>> {
        let mut columns = String::new();
        for column in &rule.columns {
            let Some(value) = self.plan.cell(Cell::new(self.table, *column, self.segment)) else { return Ok(None) };
            columns += &format!(
                ", {value} AS {}",
                self.plan.dialect.name(&self.plan.catalog[self.table].columns[*column].name)
            );
        }
        let sql = format!(
            r"SELECT migration_gate_row FROM (SELECT {ROW} AS migration_gate_row{columns} FROM ({rows}) AS g) AS made
              WHERE ({}) IS FALSE LIMIT {most}",
            rule.sql
        );
        match self.session.try_text_rows::<1>(&sql).await? {
            Ok(found) => Ok(Some(found.concat().iter().filter_map(|row| row.parse().ok()).collect())),
            Err(rejection @ Rejection { cause: ErrorKind::Resources, .. }) => Err(rejection.into()),
            Err(rejection) => {
                tracing::trace!("{} cannot be computed: {rejection}", rule.title);
                Ok(None)
            }
        }
    }

    async fn share_broken(&mut self, rule: &Rule) -> Result<f64> {
        let rows = self.rows();
        let sampled = (rows.end - rows.start).min(SAMPLE) + self.counterexamples.range(rows).count() as u64;
        let found = self.breaking(rule, &self.sample(), sampled).await?;
        Ok(found.map_or(1.0, |found| found.len() as f64 / sampled.max(1) as f64))
    }

    /// Gives the title of a rule that rows outside the sample break, and adds some of those to the sample.
    async fn find_counterexamples(&mut self, rules: &[Rule]) -> Result<Option<String>> {
        let rows = self.rows();
        // Each value is computed once for all rules, which is the cost that counts.
        let mut all: Vec<_> = rules.iter().filter(|rule| !rule.is_for_sample_only).collect();
        all.retain(|_| rows.end - rows.start > SAMPLE);
        let Some(first) = all.first() else { return Ok(None) };
        let sql = all.iter().map(|rule| format!("({})", rule.sql)).collect::<Vec<_>>().join(" AND ");
        let together = self.rule(&first.title, sql);
        for start in rows.clone().step_by(NUMBERS as usize) {
            let chunk = (spelling(self.plan.dialect).numbers)(start..rows.end.min(start + NUMBERS));
            // A row on which a check fails with an error is left for the INSERT to report.
            let found = self.breaking(&together, &chunk, 10).await?.unwrap_or_default();
            if !found.is_empty() {
                self.counterexamples.extend(found);
                return Ok(Some(together.title));
            }
        }
        Ok(None)
    }
}
