//! What is kept of a command: its statements, within a bound on memory, and where each migration ended.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio_util::task::AbortOnDropHandle;

use super::echoed_values::EchoedValues;
use super::history::Recorded;
use crate::engine::{RowCount, SessionId, StatementCounts, Warnings};
use crate::rehearsal::StatementId;
use crate::rehearsal::observations::SampledBecause;
use crate::sql::{Operation, Statement};

/// Past this, statements on rows that have the same kind and table count as one. Past twice this, so do all others.
const MOST_BYTES: usize = 5 << 20;
/// About what a statement takes beside its text.
const BYTES_OF_A_STATEMENT: usize = 600;
const LONGEST_DEFINITION: usize = 16 << 10;
const LONGEST_QUERY: usize = 2 << 10;

/// The proxy and the watchdog both write to it.
#[derive(Clone, Default)]
pub struct SharedLog {
    log: Arc<Mutex<CommandLog>>,
    /// Under a lock of its own, so that the watchdog never waits for a line of output.
    echoed_values: Arc<Mutex<EchoedValues>>,
}

impl SharedLog {
    pub fn lock(&self) -> MutexGuard<'_, CommandLog> {
        self.log.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn echoed_values(&self) -> MutexGuard<'_, EchoedValues> {
        self.echoed_values.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default)]
pub struct CommandLog {
    pub(super) statements: Vec<Arc<Statement>>,
    /// The statements on rows since the last change to the schema, by their text without values. One that is sent again
    /// with other values counts as the same.
    repeatable: HashMap<String, usize>,
    /// Those that stand for others once memory is short, by their kind and table.
    representatives: HashMap<String, usize>,
    bytes: usize,
    pub(super) ended: Vec<EndedMigration>,
    /// The history table that the tool has used.
    pub(super) history_table: Option<&'static str>,
    /// The last migration that the tool's output says it has begun.
    pub(super) announced: Option<String>,
    /// An extension that its output says the server lacks.
    pub(super) missing_extension: Option<String>,
    /// It has written something since the last migration ended.
    pub(super) has_unrecorded_writes: bool,
    /// The server's last rejection, with its SQLSTATE, unless the command has gone on since.
    pub(super) rejected: Option<(StatementId, String)>,
    /// The statements that the server has rejected or passed over, or may have.
    pub unaccepted: HashSet<usize>,
    pub(super) has_lock_timeout: bool,
    /// What the server said of each statement, added up over the times that it was sent.
    pub(super) counts: BTreeMap<usize, StatementCounts>,
    /// When it sent its first statement, and how long it has been paused.
    pub(super) began: Option<Instant>,
    pub paused: Duration,
    /// When it ended or was killed.
    pub stopped: Option<Instant>,
    /// The sessions whose statements the proxy has read.
    pub proxied: HashSet<SessionId>,
    pub logins: usize,
    pub open_connections: usize,
    pub sampled: Option<SampledBecause>,
    pub(super) relays: Vec<AbortOnDropHandle<()>>,
}

pub(super) struct EndedMigration {
    pub recorded: Recorded,
    /// How many statements there were by its end.
    pub statements: usize,
    pub run_time: Duration,
    /// The server rejected the commit that would have made it last.
    pub has_failed: bool,
}

impl CommandLog {
    pub fn add(&mut self, statement: &Arc<Statement>) -> StatementId {
        self.began.get_or_insert_with(Instant::now);
        let place = |statement| StatementId { file: 0, statement };
        let is_definition = statement.effect.may_change_schema() && *statement.operation() != Operation::Select;
        if is_definition {
            self.repeatable.clear();
        } else if let Some(known) = self.repeatable.get(&statement.excerpt) {
            return place(*known);
        }
        let next = self.statements.len();
        if self.bytes > MOST_BYTES * (1 + usize::from(is_definition)) {
            let kind = std::mem::discriminant(statement.operation());
            let table = statement.mentions.first().filter(|_| self.bytes <= 3 * MOST_BYTES);
            let known = *self.representatives.entry(format!("{kind:?} {table:?}")).or_insert(next);
            if known != next {
                return place(known);
            }
        }
        if !is_definition {
            self.repeatable.insert(statement.excerpt.clone(), next);
        }
        let kept = shortened(statement, if is_definition { LONGEST_DEFINITION } else { LONGEST_QUERY });
        // Its operations keep its whole text, but for the rows of an `INSERT`.
        let parsed = if matches!(statement.operation(), Operation::Insert(_)) { 0 } else { statement.sql.len() };
        self.bytes += BYTES_OF_A_STATEMENT + 2 * (kept.sql.len().max(parsed) + kept.excerpt.len());
        self.statements.push(kept);
        place(next)
    }

    pub(super) fn count(&mut self, place: StatementId, rows: RowCount, warnings: Option<&Warnings>) {
        let counts = self.counts.entry(place.statement).or_insert_with(|| RowCount::Undone.into());
        counts.rows.add(rows);
        warnings.inspect(|warnings| counts.warnings.add(warnings));
    }

    pub(super) fn is_abridged(&self) -> bool {
        !self.representatives.is_empty()
    }

    /// Whether the server may have told the command something that the proxy has not read.
    pub(super) fn may_miss_messages(&self) -> bool {
        self.logins == 0 || self.sampled.is_some_and(|why| why != SampledBecause::LongQuery)
    }

    /// Without the pauses.
    pub(super) fn run_time(&self) -> Duration {
        self.began.map_or(Duration::ZERO, |began| {
            (self.stopped.unwrap_or_else(Instant::now) - began).saturating_sub(self.paused)
        })
    }

    pub(super) fn end_migration(&mut self, recorded: Recorded) {
        let (statements, run_time) = (self.statements.len(), self.run_time());
        self.ended.push(EndedMigration { recorded, statements, run_time, has_failed: false });
        self.has_unrecorded_writes = false;
        self.repeatable.clear();
    }

    /// The commit that follows the write to the history is part of that migration.
    pub(super) fn commit_migration(&mut self, has_failed: bool) {
        let (statements, run_time) = (self.statements.len(), self.run_time());
        if let Some(last) = self.ended.last_mut() {
            (last.statements, last.run_time) = (statements, run_time);
            last.has_failed |= has_failed;
        }
        self.repeatable.clear();
    }
}

fn shortened(statement: &Arc<Statement>, longest: usize) -> Arc<Statement> {
    if statement.sql.len() <= longest {
        return statement.clone();
    }
    let mut kept = Statement::clone(statement);
    kept.sql = statement.sql[..statement.sql.floor_char_boundary(longest)].to_owned();
    kept.filters.iter_mut().for_each(|filter| drop(filter.condition.take_if(|condition| condition.len() > longest)));
    kept.input = None;
    Arc::new(kept)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Flavour;
    use crate::rehearsal::command::sent_statements;

    fn add(log: &mut CommandLog, sql: &str) -> usize {
        log.add(&Arc::new(sent_statements(Flavour::Postgres, sql).remove(0))).statement
    }

    #[test]
    fn a_statement_with_other_values_is_the_same_until_the_schema_changes() {
        let mut log = CommandLog::default();
        let sent = ["UPDATE t SET a = 1", "UPDATE t SET a = 2", "ALTER TABLE t ADD b int", "UPDATE t SET a = 3"];
        assert_eq!(sent.map(|sql| add(&mut log, sql)), [0, 0, 1, 2]);
    }

    #[test]
    fn memory_does_not_grow_with_the_statements() {
        let (mut log, padding) = (CommandLog::default(), " ".repeat(LONGEST_QUERY));
        let last = (0..3000).map(|n| add(&mut log, &format!("UPDATE t SET a{n} = 1{padding}, b = 2"))).max();
        assert!(last < Some(2000) && log.bytes < MOST_BYTES + (1 << 16));
        assert_eq!(Some(add(&mut log, "DROP TABLE t") - 1), last);
    }
}
