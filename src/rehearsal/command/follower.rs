//! Does for a command's statements what the runner does for a file's: tells the watchdog where the migration is, and
//! holds the next statement back for the checks, for a look at the locks, and for the long transaction.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use async_trait::async_trait;

use super::history::{self, Recorded};
use super::rejected_sql::before_values;
use super::reloads::Reloads;
use super::{SharedLog, sent_statements};
use crate::engine::{RowCount, SessionId};
use crate::model::Flavour;
use crate::rehearsal::long_transaction::LongTransactions;
use crate::rehearsal::observations::SampledBecause;
use crate::rehearsal::proxy::wire::{Answer, Request, ServerText};
use crate::rehearsal::proxy::{ConnectionId, Observer};
use crate::rehearsal::runner::{PauseAllowance, RunnerMessage, Signals};
use crate::rehearsal::{CommitPoint, Rehearsal, StatementId};
use crate::sql::{Dialect, Effect, Operation, Statement};

pub struct Follower<'a> {
    rehearsal: &'a Rehearsal,
    signals: &'a Signals,
    long_transactions: Option<&'a LongTransactions>,
    log: &'a SharedLog,
    /// Held during a pause, so that no connection sends anything meanwhile.
    turn: tokio::sync::Mutex<()>,
    state: Mutex<State>,
}

struct State {
    connections: HashMap<ConnectionId, Connection>,
    unchecked: Unchecked,
    /// For the checks after commits that changed only rows, of which a backfill has thousands.
    row_checks: PauseAllowance,
    reloads: Reloads,
    inspections: PauseAllowance,
    /// A statement has taken locks that no sample is known to have shown.
    has_uninspected_locks: bool,
    /// The hashes of the statements that have met the long transaction.
    contested: HashSet<blake3::Hash>,
}

/// What has been sent since the checks last had their turn.
#[derive(Default)]
struct Unchecked {
    statements: BTreeSet<StatementId>,
    has_writes: bool,
    changes_schema: bool,
    ends_migration: bool,
    /// A table's reload comes next, or is among the statements.
    borders_on_reload: bool,
    /// The run time at the last commit of a write.
    committed_at: Duration,
}

#[derive(Default)]
struct Connection {
    session: Option<SessionId>,
    /// The statements of each request that has no answer yet.
    running: VecDeque<Vec<Sent>>,
    in_transaction: bool,
    /// The open transaction has written or locked something of the application's. Many tools keep one open all along
    /// that has only locked their own history, and that must not keep the checks from running.
    has_written: bool,
    /// By MySQL's `LOCK TABLES`, which outlasts a commit.
    has_locked_tables: bool,
    /// It has recorded a migration and written nothing since, so the next commit is that migration's.
    awaits_commit: bool,
}

struct Sent {
    place: StatementId,
    statement: Arc<Statement>,
    writes: bool,
    recorded: Option<Recorded>,
    /// The watchdog was told of its start.
    is_watched: bool,
}

impl Connection {
    fn holds_locks(&self) -> bool {
        self.has_written || self.has_locked_tables || self.running.iter().flatten().any(|sent| sent.writes)
    }
}

impl State {
    fn holds_locks(&self) -> bool {
        self.connections.values().any(Connection::holds_locks)
    }
}

/// Whether it may change or lock anything of the application's.
fn writes(statement: &Statement) -> bool {
    let is_write = match statement.effect {
        Effect::Begins | Effect::Ends => false,
        Effect::KeepsSchema => {
            // On MySQL, a subquery in `SET` locks the rows that it reads.
            let locks_rows = matches!(statement.operation(), Operation::Set(_)) && !statement.mentions.is_empty();
            let may_change_rows = statement.operation().writes_rows() || *statement.operation() == Operation::Unknown;
            locks_rows || may_change_rows || !statement.filters.is_empty() || !statement.inserts_into.is_empty()
        }
        Effect::StandsAlone | Effect::HoldsRows | Effect::Other => true,
    };
    is_write && !history::is_bookkeeping(statement)
}

impl<'a> Follower<'a> {
    pub fn new(
        rehearsal: &'a Rehearsal,
        signals: &'a Signals,
        long_transactions: Option<&'a LongTransactions>,
        log: &'a SharedLog,
    ) -> Self {
        let state = State {
            connections: HashMap::new(),
            unchecked: Unchecked::default(),
            row_checks: PauseAllowance::new(),
            reloads: Reloads::default(),
            inspections: PauseAllowance::new(),
            has_uninspected_locks: false,
            contested: HashSet::new(),
        };
        Self { rehearsal, signals, long_transactions, log, turn: tokio::sync::Mutex::new(()), state: Mutex::new(state) }
    }

    /// A check that is dropped half way would leave its session in the middle of a query.
    pub async fn wait_for_checks(&self) {
        drop(self.turn.lock().await);
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Lets the checks see what has been committed. Their time is no part of the command's.
    async fn pause_for_checks(&self) -> Result<()> {
        let Some(checkpoint) = &self.rehearsal.checkpoint else { return Ok(()) };
        let (unchecked, statements, after) = {
            let (mut state, log) = (self.state(), self.log.lock());
            let Unchecked { has_writes, changes_schema, ends_migration, borders_on_reload, .. } = state.unchecked;
            let may_check_rows = borders_on_reload || state.row_checks.allows_another();
            let is_due = changes_schema || ends_migration || (has_writes && may_check_rows);
            // A connection that is not read may hold any lock.
            let is_blind = log.sampled.is_some_and(SampledBecause::hides_transactions);
            if !is_due || is_blind || state.holds_locks() {
                return Ok(());
            }
            let unchecked = std::mem::take(&mut state.unchecked);
            let statements = unchecked.statements.iter().filter_map(|place| log.statements.get(place.statement));
            let statements: Vec<_> = statements.cloned().collect();
            (unchecked, statements, StatementId { file: 0, statement: log.statements.len().saturating_sub(1) })
        };
        let statements = statements.iter().map(Arc::as_ref).collect();
        let point =
            CommitPoint { after, statements, ends_file: unchecked.ends_migration, run_time: unchecked.committed_at };
        let paused = Instant::now();
        self.signals.send_quietly(RunnerMessage::Paused(true, paused));
        checkpoint.check(&point).await.context("cannot check the schema between two of the command's statements")?;
        self.signals.send_quietly(RunnerMessage::Paused(false, Instant::now()));
        self.log.lock().paused += paused.elapsed();
        if !unchecked.changes_schema && !unchecked.ends_migration {
            self.state().row_checks.count(paused);
        }
        Ok(())
    }

    /// Has the watchdog see which locks the last statement took, before the next one can be taken for their cause.
    async fn inspect_locks(&self) {
        let is_due = {
            let mut state = self.state();
            std::mem::take(&mut state.has_uninspected_locks) && state.inspections.allows_another()
        };
        if is_due {
            let began = Instant::now();
            self.signals.inspect().await;
            self.state().inspections.count(began);
        }
    }

    /// Tells whether any is new. One that comes again is a retry, which would never get its lock if a new transaction
    /// met each attempt.
    fn record_first_attempts<'s>(&self, statements: impl Iterator<Item = &'s Statement>) -> bool {
        let contested = &mut self.state().contested;
        let known = contested.len();
        contested.extend(statements.map(|statement| blake3::hash(statement.sql.as_bytes())));
        contested.len() > known
    }

    /// Lets the server's messages show what is safe of a statement even if it is rejected.
    fn allow_opening_of(&self, statement: &Statement) {
        let (redactor, dialect) = (&self.rehearsal.endpoint.redactor, Dialect(self.rehearsal.flavour));
        redactor.allow_text(dialect, before_values(dialect, &statement.sql));
        redactor.allow_unaccepted(dialect, &statement.sql);
    }

    fn start(&self, id: ConnectionId, requests: Vec<(Request, Vec<Statement>)>) {
        let (mut state, mut log) = (self.state(), self.log.lock());
        // A tool that polls on one connection is not the cause of what another does meanwhile.
        let another_is_at_work = state.connections.iter().any(|(other, it)| *other != id && it.holds_locks());
        for (request, statements) in requests {
            if request.is_cut && statements.len() > 1 {
                log.sampled.get_or_insert(SampledBecause::LongQuery);
            }
            let mut all = Vec::new();
            for statement in statements.into_iter().map(Arc::new) {
                let recorded =
                    history::recorded_migration(Dialect(self.rehearsal.flavour), &statement, &request.parameters);
                let (place, writes) = (log.add(&statement), writes(&statement) && recorded.is_none());
                if statement.effect.may_change_schema() {
                    self.allow_opening_of(&statement);
                }
                log.history_table = log.history_table.or(history::table_of(&statement));
                log.has_unrecorded_writes |= writes;
                state.unchecked.statements.insert(place);
                state.reloads.record(place, &statement);
                let is_watched = writes || !another_is_at_work;
                if is_watched {
                    let sent = Some(statement.clone());
                    self.signals.send_quietly(RunnerMessage::Started { place, sent, at: Instant::now() });
                }
                all.push(Sent { place, statement, writes, recorded, is_watched });
            }
            state.connections.entry(id).or_default().running.push_back(all);
        }
    }

    fn finish(&self, state: &mut State, id: ConnectionId, answer: Answer) {
        let (mut log, at) = (self.log.lock(), Instant::now());
        let State { connections, unchecked, has_uninspected_locks, .. } = state;
        let Some(connection) = connections.get_mut(&id) else { return };
        let all: Vec<_> = connection.running.drain(..answer.requests.min(connection.running.len())).flatten().collect();
        // After an error the server runs no more of them. A `CALL` may give several results, and a cursor none.
        let failed = answer.sqlstate.as_ref().map(|_| answer.rows.len().min(all.len().saturating_sub(1)));
        let has_a_count_for_each = failed.is_some() || answer.rows.len() == all.len();
        let (mut has_written, mut has_recorded) = (connection.has_written, false);
        for (index, Sent { place, statement, writes, recorded, is_watched }) in all.into_iter().enumerate() {
            let has_run = failed.is_none_or(|failed| index < failed);
            let rows = answer.rows.get(index).copied().filter(|_| has_a_count_for_each && has_run);
            let count = if has_run { rows.map_or(RowCount::Unknown, RowCount::Affected) } else { RowCount::Undone };
            log.count(place, count, rows.and(answer.warnings.get(&index)));
            if is_watched {
                let rows = rows.unwrap_or(0);
                self.signals.send_quietly(RunnerMessage::Finished { place, sent: Some(statement.clone()), rows, at });
            }
            if !has_run {
                log.unaccepted.insert(place.statement);
            } else if statement.effect.may_change_schema() {
                let Rehearsal { endpoint, flavour, .. } = self.rehearsal;
                endpoint.redactor.allow_statement(Dialect(*flavour), &statement.sql, false);
            }
            if failed == Some(index) {
                self.allow_opening_of(&statement);
                // In a transaction that has failed, PostgreSQL rejects everything.
                let rejection = answer.sqlstate.clone().filter(|sqlstate| sqlstate != "25P02");
                log.rejected = rejection.map(|sqlstate| (place, sqlstate)).or(log.rejected.take());
            } else if has_run && (writes || recorded.is_some()) {
                log.rejected = None;
            }
            has_written |= writes;
            *has_uninspected_locks |= writes;
            unchecked.has_writes |= writes;
            unchecked.changes_schema |=
                writes && statement.effect.may_change_schema() && *statement.operation() != Operation::Select;
            let commits = statement.effect == Effect::Ends && *statement.operation() == Operation::Commit;
            if let Some(recorded) = recorded.filter(|_| has_run) {
                log.end_migration(recorded);
                (connection.awaits_commit, unchecked.ends_migration, has_recorded) = (true, true, true);
                unchecked.committed_at = unchecked.committed_at.max(log.run_time());
            } else if commits && std::mem::take(&mut connection.awaits_commit) {
                log.commit_migration(!has_run);
            } else if writes || !has_run {
                connection.awaits_commit = false;
            }
            if self.rehearsal.flavour != Flavour::Postgres && has_run {
                let unlocks = matches!(statement.operation(), Operation::UnlockTables | Operation::Begin);
                connection.has_locked_tables = (connection.has_locked_tables && !unlocks)
                    || (writes && matches!(statement.operation(), Operation::LockTables(_)));
            }
        }
        // After an error MySQL does not say, and leaves the transaction as it was.
        connection.in_transaction = answer.in_transaction.unwrap_or(connection.in_transaction);
        connection.has_written = has_written && connection.in_transaction;
        connection.awaits_commit &= connection.in_transaction;
        if has_written && !connection.in_transaction {
            unchecked.committed_at = log.run_time();
        }
        let in_transaction = connection.in_transaction;
        // Flyway writes its history on one connection, and then commits the migration on another.
        for writer in connections.values_mut().filter(|it| has_recorded && it.has_written) {
            writer.awaits_commit = true;
        }
        if !in_transaction {
            self.tell_if_unlocked(state, at);
        }
    }

    fn tell_if_unlocked(&self, state: &mut State, at: Instant) {
        if !state.holds_locks() {
            (state.inspections, state.has_uninspected_locks) = (PauseAllowance::new(), false);
            self.signals.send_quietly(RunnerMessage::Unlocked(at));
        }
    }
}

#[async_trait]
impl Observer for Follower<'_> {
    fn logged_in(&self, id: ConnectionId, session: Option<SessionId>, has_lock_timeout: bool) {
        self.state().connections.insert(id, Connection { session, ..Connection::default() });
        let mut log = self.log.lock();
        log.proxied.extend(session);
        log.has_lock_timeout |= has_lock_timeout;
        (log.logins, log.open_connections) = (log.logins + 1, log.open_connections + 1);
    }

    async fn requested(&self, id: ConnectionId, requests: Vec<Request>, may_pause: bool) -> Result<()> {
        let read = |request: Request| {
            let statements = sent_statements(self.rehearsal.flavour, &request.sql);
            (request, statements)
        };
        let requests: Vec<_> = requests.into_iter().map(read).collect();
        let statements = || requests.iter().flat_map(|(_, statements)| statements);
        let _turn = self.turn.lock().await;
        let begins_reload = statements().any(|statement| self.state().reloads.begins_one(statement));
        self.state().unchecked.borders_on_reload |= begins_reload;
        if may_pause {
            self.pause_for_checks().await?;
            self.inspect_locks().await;
        }
        // Again for the pause after it, since the one before has taken what was unchecked.
        self.state().unchecked.borders_on_reload |= begins_reload;
        // Only these can ask for a lock that the long transaction stands in the way of.
        let contesting = statements().filter(|statement| statement.effect.may_change_schema());
        if let Some(long_transactions) = self.long_transactions.filter(|_| self.record_first_attempts(contesting)) {
            self.signals.inspect().await;
            long_transactions.arm(statements().any(|statement| statement.never_queues)).await?;
        }
        self.start(id, requests);
        Ok(())
    }

    fn answered(&self, id: ConnectionId, answer: Answer) {
        self.finish(&mut self.state(), id, answer);
    }

    fn server_said(&self, text: ServerText) {
        self.log.echoed_values().expect(text);
    }

    fn lost_track(&self, id: ConnectionId) {
        let (state, mut log) = (self.state(), self.log.lock());
        log.sampled = Some(SampledBecause::Unreadable);
        if let Some(session) = state.connections.get(&id).and_then(|connection| connection.session) {
            log.proxied.remove(&session);
        }
    }

    fn closed(&self, id: ConnectionId) {
        let mut state = self.state();
        if let Some(connection) = state.connections.remove(&id) {
            self.log.lock().open_connections -= 1;
            if connection.holds_locks() {
                self.tell_if_unlocked(&mut state, Instant::now());
            }
        }
    }
}
