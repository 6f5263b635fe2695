//! Chooses writes to marked rows of its own while the migration runs. It changes each of them once, so that no later
//! write covers up a lost one.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::losses::{self, Losses};
use super::session::{Kind, Logged, Moment, WriteSession};
use super::table::WrittenTable;
use crate::engine::queries::Values;
use crate::engine::{Client, Engine, Rejection, Relation, TypeClass, invent, unless_transient};
use crate::model::{Access, TableName};
use crate::rehearsal::{CommitPoint, Phase, Request};
use crate::sql::operation::{Alter, Alteration, Create, DropObjects, ObjectKind};
use crate::sql::{Cell, Operation, Row};
use crate::workload::{Load, QueryStats, moment_of};

/// So that updates and deletes also meet rows that the migration finds in place.
const ROWS_BEFOREHAND: usize = 30;
/// So many rows are left for the updates and deletes between two statements.
const ROWS_IN_RESERVE: usize = 4;
/// After this long a row may be changed even though no statement has ended.
const SETTLING_TIME: Duration = Duration::from_secs(2);

pub struct MarkedRows {
    table: WrittenTable,
    model: Row,
    /// Without a column for marks there are no updates.
    marked: Option<usize>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The acknowledged writes of all sessions.
    log: Vec<Logged>,
    /// A row that one `CREATE TRIGGER` copies and that is changed before the next has run would be lost by every
    /// migration whose triggers come in that order, in a window of a moment. So new rows wait here.
    recent: VecDeque<OwnRow>,
    /// Those that may be updated or deleted.
    settled: VecDeque<OwnRow>,
    marks: u64,
    record: QueryStats,
}

struct OwnRow {
    key: Values,
    mark: Option<Cell>,
    inserted: Instant,
}

impl State {
    fn settle(&mut self, age: Duration) {
        let due = self.recent.partition_point(|row| row.inserted.elapsed() >= age);
        self.settled.extend(self.recent.drain(..due));
    }
}

fn is_about_triggers(operation: &Operation) -> bool {
    match operation {
        Operation::Create(Create { kind, .. })
        | Operation::Alter(Alter { kind, .. })
        | Operation::Drop(DropObjects { kind, .. }) => *kind == ObjectKind::Trigger,
        _ => operation.table_changes().any(|it| matches!(it, Alteration::SetTriggerEnabled { .. })),
    }
}

impl MarkedRows {
    pub(super) async fn start(
        relation: &Relation,
        key: Vec<usize>,
        marked: Option<usize>,
        session: &mut WriteSession,
    ) -> Result<Result<Self, String>> {
        let table = WrittenTable::new(session.client.dialect(), relation.clone(), key);
        let model = table.newest_rows(session.client.as_mut(), 1).await?.pop().unwrap_or_else(|| invent::row(relation));
        let rows = Self { table, model, marked, state: Mutex::default() };
        for _ in 0..ROWS_BEFOREHAND {
            let outcome = rows.write(session, Kind::Insert, Moment::default()).await?;
            if let Err(rejection) = unless_transient(outcome).context("cannot insert a marked row")? {
                return Ok(Err(format!("a marked copy of its newest row is rejected: {rejection}")));
            }
        }
        rows.state().recent.drain(..losses::CONTROL_ROWS);
        rows.state().settle(Duration::ZERO);
        Ok(Ok(rows))
    }

    pub fn table(&self) -> &TableName {
        &self.table.relation.name
    }

    pub fn record(&self) -> QueryStats {
        self.state().record.clone()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Writes for as long as the load lasts, with at least `pause` between two writes. Of five writes, three insert,
    /// one updates and one deletes.
    pub async fn join(self: Arc<Self>, load: &mut Load, engine: &dyn Engine, pause: Duration) -> Result<()> {
        use Kind::{Delete, Insert, Update};
        let mut session = WriteSession::new(engine.client().await?);
        let (workload_session, workload_sessions, stop) = (
            load.workload_sessions.register(session.client.session()),
            load.workload_sessions.clone(),
            load.stop.clone(),
        );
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
                self.state().settle(SETTLING_TIME);
                let outcome = workload_session
                    .during(&request, self.write(&mut session, kind, Moment { place, is_between_statements: false }))
                    .await?;
                let moment = moment_of(phase, &workload_sessions);
                // The migration may leave no table to write to; the other checks tell of that.
                if outcome.is_ok() || moment.0 != Phase::After {
                    self.state().record.add(moment, outcome.map(|()| sent.elapsed()));
                }
            }
            Ok(())
        });
        Ok(())
    }

    /// One write of each kind while the migration stands still, so that no window is too short to be met.
    pub async fn write_between(&self, session: &mut WriteSession, point: &CommitPoint<'_>) -> Result<()> {
        if !point.statements.last().is_some_and(|it| is_about_triggers(it.operation())) {
            self.state().settle(Duration::ZERO);
        }
        for kind in [Kind::Update, Kind::Delete, Kind::Insert, Kind::Insert] {
            let outcome = self.write(session, kind, Moment { place: point.after, is_between_statements: true }).await?;
            // A write that this state of the schema refuses is not lost; the other checks tell of it.
            unless_transient(outcome).context("cannot write to a marked row")?.ok();
        }
        Ok(())
    }

    /// Inserts where there is no row to change.
    async fn write(&self, session: &mut WriteSession, kind: Kind, moment: Moment) -> Result<Result<(), Rejection>> {
        let target = {
            let mut state = self.state();
            let has_row = state.settled.len() > if moment.is_between_statements { 0 } else { ROWS_IN_RESERVE };
            let changes = kind == Kind::Delete || (kind == Kind::Update && self.marked.is_some());
            // The oldest, which is the likeliest to have been copied.
            if changes && has_row { state.settled.pop_front() } else { None }
        };
        session.moment = moment;
        let mark = self.next_mark(target.as_ref().and_then(|old| old.mark.as_ref()));
        let value = self.marked.zip(mark.clone());
        let Some(old) = target else {
            let mut row = invent::distinct_copy(&self.table.relation, &self.model, None);
            if let Some((marked, mark)) = value {
                row[marked] = mark;
            }
            let key = self.table.insert(session, row).await?;
            let mut state = self.take_log(session);
            return Ok(key.map(|key| state.recent.push_back(OwnRow { key, mark, inserted: Instant::now() })));
        };
        let has_changed = match value.filter(|_| kind == Kind::Update) {
            Some(value) => self.table.update(session, &old.key, vec![value]).await?,
            None => self.table.delete(session, &old.key).await?,
        };
        // With no row to change, it is the insert that is lost.
        self.take_log(session).settled.extend((has_changed != Ok(true)).then_some(old));
        Ok(has_changed.map(drop))
    }

    fn take_log(&self, session: &mut WriteSession) -> MutexGuard<'_, State> {
        let mut state = self.state();
        state.log.extend(session.log.drain(..).filter(|it| it.write.rejection.is_none()));
        state
    }

    /// One that differs from `old`.
    fn next_mark(&self, old: Option<&Cell>) -> Option<Cell> {
        let class = self.table.relation.columns[self.marked?].class;
        let next = || {
            let mut state = self.state();
            state.marks += 1;
            Cell::Text(match class {
                TypeClass::Integer { largest } => (1 + state.marks % largest).to_string(),
                _ => format!("mg{:06}", state.marks % 1_000_000),
            })
        };
        Some(next()).filter(|mark| Some(mark) != old).or_else(|| Some(next()))
    }

    /// Once the writes have ended.
    pub async fn verify(&self, client: &mut dyn Client) -> Result<Losses> {
        let log = std::mem::take(&mut self.state().log);
        let losses = losses::look_for(&log, &self.table, self.marked, client).await;
        self.state().log = log;
        losses
    }

    /// Takes its rows away, so that the other checks meet the snapshot's alone.
    pub async fn delete_rows(&self, client: &mut dyn Client) -> Result<()> {
        let (table, log) = (self.table.dialect.table(self.table()), std::mem::take(&mut self.state().log));
        let rows = log.iter().filter(|it| it.write.kind == Kind::Insert).flat_map(|it| &it.write.rows);
        let deletes: Vec<_> = rows.map(|row| format!("DELETE FROM {table} WHERE {row}")).collect();
        for some in deletes.chunks(500) {
            let outcome = client.run(&format!("BEGIN; {}; COMMIT", some.join("; "))).await?;
            // The migration may have left no such table, or one that refuses deletes.
            if unless_transient(outcome).context("cannot take the marked rows away")?.is_err() {
                client.run("ROLLBACK").await?.context("cannot take the marked rows away")?;
            }
        }
        Ok(())
    }
}
