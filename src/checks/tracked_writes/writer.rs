//! Commits marked rows to a table while the migration runs, and looks for each acknowledged write at the end. It
//! changes only rows that it inserted, and each of them once, so that no later write covers up a lost one.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::engine::queries::{Pick, Queries, Values};
use crate::engine::{Client, DefaultKind, Engine, Rejection, Relation, TypeClass, invent};
use crate::model::{Access, TableName};
use crate::rehearsal::{CommitPoint, Phase, Request, StatementId};
use crate::sql::{Cell, Dialect, Row, Statement};
use crate::workload::{Load, QueryStats, moment_of};

/// So that updates and deletes also meet rows that the migration finds in place.
const ROWS_BEFOREHAND: usize = 30;
/// Of those, so many are never changed. Where they do not arrive as they were, the migration filters or converts rows.
const CONTROL_ROWS: usize = 3;
/// So many rows are left for the updates and deletes between two statements.
const ROWS_IN_RESERVE: usize = 4;
/// After this long a row may be changed even though no statement has ended.
const SETTLING_TIME: Duration = Duration::from_secs(2);
/// Whether a write falls into a shorter window than this is a matter of chance.
const BRIEF_WINDOW: Duration = Duration::from_secs(1);

pub struct Tracker {
    relation: Relation,
    dialect: Dialect,
    model: Row,
    key: Vec<usize>,
    /// Without a column for marks there are no updates.
    marked: Option<usize>,
    log: Mutex<WriteLog>,
}

#[derive(Default)]
struct WriteLog {
    controls: Vec<Written>,
    /// A row that one `CREATE TRIGGER` copies and that is changed before the next has run would be lost by every
    /// migration whose triggers come in that order, in a window of a moment. So new rows wait here.
    recent: Vec<Written>,
    /// Those that may be updated or deleted.
    settled: Vec<Written>,
    changed: Vec<Written>,
    marks: u64,
    record: QueryStats,
}

#[derive(Clone)]
struct Written {
    key: Values,
    kind: WriteKind,
    mark: Option<Cell>,
    /// The statement that was running, or had just ended.
    place: StatementId,
    is_between_statements: bool,
    at: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum WriteKind {
    Insert,
    Update,
    Delete,
}

/// Of the acknowledged writes to one table.
#[derive(Debug)]
pub struct Losses {
    pub table: TableName,
    pub writes: usize,
    pub inserts: usize,
    pub updates: usize,
    pub deletes: usize,
    pub first: Option<StatementId>,
    /// The lost writes met a window that another run may miss.
    pub is_race: bool,
    /// The rows that were in place before the migration are there as they were.
    pub has_controls: bool,
    /// Why the rows could not be looked for.
    pub unverified: Option<String>,
}

impl WriteLog {
    fn settle(&mut self, age: Duration) {
        let due = self.recent.partition_point(|written| written.at.elapsed() >= age);
        self.settled.extend(self.recent.drain(..due));
    }

    /// The last acknowledged write to each row.
    fn all(&self) -> Vec<Written> {
        self.controls.iter().chain(&self.recent).chain(&self.settled).chain(&self.changed).cloned().collect()
    }
}

impl Tracker {
    pub(super) async fn start(
        relation: &Relation,
        key: Vec<usize>,
        marked: Option<usize>,
        client: &mut dyn Client,
    ) -> Result<Result<Self, String>> {
        let dialect = client.dialect();
        let newest = client.rows(&Queries::new(dialect, relation).sample(&Pick::Newest(1))).await?;
        let model = newest.ok().and_then(|mut rows| rows.pop()).unwrap_or_else(|| invent::row(relation));
        let tracker = Self { relation: relation.clone(), dialect, model, key, marked, log: Mutex::default() };
        for _ in 0..ROWS_BEFOREHAND {
            if let Err(rejection) = tracker.write(client, WriteKind::Insert, StatementId::default(), false).await? {
                return Ok(Err(format!("a marked copy of its newest row is rejected: {rejection}")));
            }
        }
        {
            let mut log = tracker.log();
            log.settle(Duration::ZERO);
            log.controls = log.settled.drain(..CONTROL_ROWS).collect();
        }
        Ok(Ok(tracker))
    }

    pub fn table(&self) -> &TableName {
        &self.relation.name
    }

    pub fn record(&self) -> QueryStats {
        self.log().record.clone()
    }

    fn log(&self) -> MutexGuard<'_, WriteLog> {
        self.log.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Writes for as long as the load lasts, with at least `pause` between two writes. Of five writes, three insert,
    /// one updates and one deletes.
    pub async fn join(self: Arc<Self>, load: &mut Load, engine: &dyn Engine, pause: Duration) -> Result<()> {
        use WriteKind::{Delete, Insert, Update};
        let mut client = engine.client().await?;
        let (workload_session, workload_sessions, stop) =
            (load.workload_sessions.register(client.session()), load.workload_sessions.clone(), load.stop.clone());
        let request = Arc::new(Request {
            name: format!("tracked writes: {}", self.table()),
            tables: vec![self.table().table.clone()],
            access: Access::Write,
        });
        load.spawn(async move {
            let began = Instant::now();
            for kind in [Insert, Insert, Insert, Update, Delete].into_iter().cycle() {
                // It slows down as the run goes on, so that hours take little more memory than minutes. The shortest
                // sleep is a millisecond, in which a small table is copied and swapped.
                let pause = (began.elapsed() / 1000).max(pause);
                if pause >= Duration::from_millis(1) {
                    stop.run_until_cancelled(tokio::time::sleep(pause)).await;
                }
                if stop.is_cancelled() {
                    break;
                }
                let ((phase, place), sent) = (workload_sessions.moment(), Instant::now());
                self.log().settle(SETTLING_TIME);
                let outcome =
                    workload_session.during(&request, self.write(client.as_mut(), kind, place, false)).await?;
                let moment = moment_of(phase, &workload_sessions);
                // The migration may leave no table to write to; the other checks tell of that.
                if outcome.is_ok() || moment.0 != Phase::After {
                    self.log().record.add(moment, outcome.map(|()| sent.elapsed()));
                }
            }
            Ok(())
        });
        Ok(())
    }

    /// One write of each kind while the migration stands still, so that no window is too short to be met.
    pub async fn write_between(&self, client: &mut dyn Client, point: &CommitPoint<'_>) -> Result<()> {
        let is_about_triggers = |statement: &&Statement| statement.keywords.contains("TRIGGER");
        if !point.statements.last().is_some_and(is_about_triggers) {
            self.log().settle(Duration::ZERO);
        }
        for kind in [WriteKind::Update, WriteKind::Delete, WriteKind::Insert, WriteKind::Insert] {
            self.write(client, kind, point.after, true).await?.ok();
        }
        Ok(())
    }

    /// Inserts where there is no row to change.
    async fn write(
        &self,
        client: &mut dyn Client,
        kind: WriteKind,
        place: StatementId,
        is_between_statements: bool,
    ) -> Result<Result<(), Rejection>> {
        let queries = Queries::new(self.dialect, &self.relation);
        let target = {
            let mut log = self.log();
            let has_row = log.settled.len() > if is_between_statements { 0 } else { ROWS_IN_RESERVE };
            let changes = kind == WriteKind::Delete || (kind == WriteKind::Update && self.marked.is_some());
            // The oldest, which is the likeliest to have been copied.
            (changes && has_row).then(|| log.settled.remove(0))
        };
        let written = |key, kind, mark| Written { key, kind, mark, place, is_between_statements, at: Instant::now() };
        let outcome = match target {
            None => {
                let mark = self.next_mark(None);
                self.insert(client, mark.clone()).await?.map(|key| {
                    let mut log = self.log();
                    // A new table's counter may give the id of a deleted row again.
                    log.changed.retain(|old| old.kind != WriteKind::Delete || old.key != key);
                    log.recent.push(written(key, WriteKind::Insert, mark));
                })
            }
            Some(old) => {
                let mark = self.next_mark(old.mark.as_ref()).filter(|_| kind == WriteKind::Update);
                let sql = match self.marked.zip(mark.clone()) {
                    Some(value) => queries.update(&vec![value], &old.key),
                    None => queries.delete(&old.key),
                };
                let outcome = client.run(&sql).await?;
                // With no row to change, it is the insert that is lost.
                match outcome {
                    Ok(1..) => self.log().changed.push(written(old.key, kind, mark)),
                    _ => self.log().settled.push(old),
                }
                outcome.map(drop)
            }
        };
        Ok(outcome)
    }

    /// Gives the new row's key.
    async fn insert(&self, client: &mut dyn Client, mark: Option<Cell>) -> Result<Result<Values, Rejection>> {
        let (queries, columns) = (Queries::new(self.dialect, &self.relation), &self.relation.columns);
        let mut row = invent::distinct_copy(&self.relation, &self.model, None);
        if let Some((marked, mark)) = self.marked.zip(mark) {
            row[marked] = mark;
        }
        let values: Values = row
            .iter()
            .cloned()
            .enumerate()
            .filter(|(at, _)| columns[*at].fill != DefaultKind::Generated && !columns[*at].is_counter())
            .collect();
        let counter = self.key.iter().copied().find(|at| columns[*at].is_counter());
        let sql = counter.map_or_else(|| queries.insert(&values), |counter| queries.insert_counting(&values, counter));
        Ok(client.rows(&sql).await?.map(|returned| {
            if let Some((counter, id)) = counter.zip(returned.into_iter().flatten().next()) {
                row[counter] = id;
            }
            self.key.iter().map(|at| (*at, row[*at].clone())).collect()
        }))
    }

    /// One that differs from `old`.
    fn next_mark(&self, old: Option<&Cell>) -> Option<Cell> {
        let class = self.relation.columns[self.marked?].class;
        let next = || {
            let mut log = self.log();
            log.marks += 1;
            Cell::Text(match class {
                TypeClass::Integer { largest } => (1 + log.marks % largest).to_string(),
                _ => format!("mg{:06}", log.marks % 1_000_000),
            })
        };
        Some(next()).filter(|mark| Some(mark) != old).or_else(|| Some(next()))
    }

    pub async fn verify(&self, client: &mut dyn Client) -> Result<Losses> {
        let (queries, all) = (Queries::new(self.dialect, &self.relation), self.log().all());
        let is_change = |written: &&Written| written.kind != WriteKind::Insert;
        let mut losses = Losses {
            table: self.table().clone(),
            writes: all.len() + all.iter().filter(is_change).count(),
            inserts: 0,
            updates: 0,
            deletes: 0,
            first: None,
            is_race: false,
            has_controls: true,
            unverified: None,
        };
        let mut lost_writes = Vec::new();
        client.run("BEGIN").await??;
        for (at, written) in all.iter().enumerate() {
            let found = match client.rows(&queries.find(&[self.marked.unwrap_or(self.key[0])], &written.key)).await? {
                Ok(rows) => rows.into_iter().flatten().next(),
                Err(rejection) => {
                    losses.unverified = Some(rejection.to_string());
                    break;
                }
            };
            let is_marked = |found: &Cell| written.mark.as_ref().is_none_or(|it| it.comparable() == found.comparable());
            let lost = match (written.kind, &found) {
                (WriteKind::Delete, None) => continue,
                (WriteKind::Delete, Some(_)) => &mut losses.deletes,
                (_, Some(found)) if is_marked(found) => continue,
                (WriteKind::Update, Some(_)) => &mut losses.updates,
                _ => &mut losses.inserts,
            };
            *lost += 1;
            lost_writes.push(written);
            losses.has_controls &= at >= CONTROL_ROWS;
        }
        client.run("ROLLBACK").await??;
        let first = lost_writes.iter().map(|written| written.place).min();
        Ok(Losses { first, is_race: is_race(&all, &lost_writes), ..losses })
    }

    /// Takes its rows away, so that the other checks meet the snapshot's alone.
    pub async fn delete_rows(&self, client: &mut dyn Client) -> Result<()> {
        let queries = Queries::new(self.dialect, &self.relation);
        let deletes: Vec<_> = self.log().all().iter().map(|written| queries.delete(&written.key)).collect();
        for some in deletes.chunks(500) {
            if client.run(&format!("BEGIN; {}; COMMIT", some.join("; "))).await?.is_err() {
                client.run("ROLLBACK").await?.context("cannot take the marked rows away")?;
            }
        }
        Ok(())
    }
}

/// Each lost write ran beside a statement; and either the window was brief, or the triggers work and only a change of a
/// row that was being copied got lost.
fn is_race(all: &[Written], lost: &[&Written]) -> bool {
    let times = lost.iter().map(|written| written.at);
    let is_brief = times.clone().max().zip(times.min()).is_some_and(|(last, first)| last - first < BRIEF_WINDOW);
    let is_change = |written: &Written| written.kind != WriteKind::Insert;
    let has_tried_triggers = all.iter().any(|written| is_change(written) && written.is_between_statements);
    let are_all_changes = lost.iter().all(|written| is_change(written));
    lost.iter().all(|written| !written.is_between_statements)
        && if are_all_changes { has_tried_triggers } else { is_brief }
}

#[cfg(test)]
mod tests {
    use super::WriteKind::{Delete, Insert, Update};
    use super::*;

    #[test]
    fn a_loss_is_a_race_only_if_another_run_may_miss_it() {
        let start = Instant::now();
        let write = |kind, millis, is_between_statements| {
            let at = start + Duration::from_millis(millis);
            Written { key: Vec::new(), kind, mark: None, place: StatementId::default(), is_between_statements, at }
        };
        let (beside, between) = (|kind, millis| write(kind, millis, false), |kind| write(kind, 0, true));
        for (case, kept, lost, expected) in [
            ("a brief window", vec![], vec![beside(Insert, 0), beside(Insert, 900)], true),
            ("a long window", vec![between(Update)], vec![beside(Insert, 0), beside(Delete, 1100)], false),
            ("while the migration stood still", vec![], vec![between(Insert)], false),
            ("the triggers work", vec![between(Update)], vec![beside(Delete, 0), beside(Update, 5000)], true),
            ("the triggers were never tried", vec![between(Insert)], vec![beside(Delete, 0)], false),
        ] {
            assert_eq!(is_race(&[kept, lost.clone()].concat(), &Vec::from_iter(&lost)), expected, "{case}");
        }
    }
}
