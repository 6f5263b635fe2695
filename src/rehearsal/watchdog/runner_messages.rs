//! Takes in what the runner says: where the migration is, and what it wants to know.

use std::sync::Arc;
use std::time::Instant;

use super::Watchdog;
use crate::rehearsal::runner::RunnerMessage;
use crate::rehearsal::{Phase, StatementId};
use crate::sql::Statement;

impl Watchdog<'_> {
    pub(super) fn handle_pending_signals(&mut self) {
        while let Ok(signal) = self.runner.inbox.messages.try_recv() {
            self.handle_signal(signal);
        }
    }

    fn handle_signal(&mut self, signal: RunnerMessage) {
        match signal {
            RunnerMessage::Started { place, sent, at } => self.statement_started(place, sent, at),
            RunnerMessage::Finished { place, sent, rows, at } => {
                self.held_locks.finished(place, at);
                self.end_statement(at);
                self.sampled_statements.statement_finished(at);
                if let Some(statement) = sent.as_deref().or(place.statement(&self.rehearsal.plan.migrations)) {
                    self.probes.row_searches.finished(statement, place, rows, at);
                    self.uncommitted_keys.finished(statement, place, rows, at);
                }
            }
            RunnerMessage::Unlocked(at) => {
                self.held_locks.unlocked(at);
                self.probes.row_searches.unlocked();
                self.uncommitted_keys.unlocked();
                if std::mem::take(&mut self.tables.schema_may_have_changed) {
                    self.tables.catalog_cache.refresh();
                }
            }
            RunnerMessage::Inspect(done) => self.runner.inspections.push(done),
            RunnerMessage::Connections(answer) => self.runner.questions.push(answer),
            RunnerMessage::Again(file) => self.forget_attempt(file),
            RunnerMessage::Paused(is_paused, at) => self.count_runtime(at, !is_paused),
            RunnerMessage::Done => self.enter(Phase::After),
        }
    }

    pub(super) fn statement_started(&mut self, place: StatementId, sent: Option<Arc<Statement>>, at: Instant) {
        self.begin_statement(place, at);
        self.held_locks.started(place, sent.clone());
        self.sampled_statements.statement_started(sent.as_ref());
        let Some(statement) = sent.as_deref().or(place.statement(&self.rehearsal.plan.migrations)) else { return };
        self.probes.row_searches.started(statement);
        self.uncommitted_keys.started(statement, place, at, &self.tables.reachable);
        self.note_kept_lock(statement, place);
        self.tables.schema_may_have_changed |= statement.effect.may_change_schema();
        self.mention(statement);
    }

    /// Sends traffic to the tables that a statement names, whose locks may be too short for a sample.
    fn mention(&mut self, statement: &Statement) {
        for name in statement.mentions.iter().filter(|name| self.tables.mentioned.insert((*name).clone())) {
            for table in self.tables.reachable.tables().iter().filter(|table| table.name.table == *name) {
                self.probes.traffic.touch(table);
            }
        }
    }
}
