//! What the workloads and the configured tracked writes commit, which is none of the migration's doing.

use std::collections::BTreeMap;

use super::intent::is_set_by_server;
use super::ledger::{Change, Ledger, Sent};
use crate::checks::Context;
use crate::checks::requests::{Origin, Requests, Write, WriteKind, Writes};
use crate::checks::transition::{ColumnPair, TablePair, Transition};
use crate::engine::RowCount;
use crate::model::TableName;
use crate::rehearsal::StatementId;
use crate::sql::Dialect;

pub struct Traffic<'a>(Ledger<'a>);

/// Each committing query stands for a file.
fn committed(context: &Context) -> BTreeMap<StatementId, Sent<'_>> {
    let queries = context.apps.iter().flat_map(|app| &app.queries).filter(|query| query.query.commits);
    let sent = queries.enumerate().flat_map(|(file, query)| {
        query.committed_rows().enumerate().map(move |(index, (statement, rows))| {
            (StatementId { file, statement: index }, Sent { statement, count: RowCount::Affected(rows) })
        })
    });
    sent.collect()
}

impl<'a> Traffic<'a> {
    pub fn requests(context: &Context, transition: Transition) -> Requests {
        let sent = committed(context);
        let parsed = sent.iter().map(|(place, it)| (*place, &*it.statement.parsed));
        Requests::read(Dialect(context.rehearsal.flavour), parsed, transition.before)
    }

    pub fn new(context: &'a Context, transition: Transition<'a>, requests: &'a Requests) -> Self {
        let dialect = Dialect(context.rehearsal.flavour);
        let mut writes = Writes::of(requests, dialect, &[transition.before, transition.after]);
        // Tracked rows are taken out again, but not what triggers made of them.
        let is_tracked =
            |name: &&TableName| context.settings.tracked.iter().any(|it| it.table.matches(&name.to_string()));
        transition.before.relations.keys().filter(is_tracked).for_each(|name| writes.add_effects_of_writing(name));
        Self(Ledger::new(requests, writes, committed(context)))
    }

    pub fn none(dialect: Dialect, requests: &'a Requests) -> Self {
        Self(Ledger::new(requests, Writes::of(requests, dialect, &[]), BTreeMap::new()))
    }

    pub fn writes_to_table(&self, table: &TableName) -> bool {
        !self.0.writes.to(table).is_empty()
    }

    pub fn writes_to(&self, pair: &TablePair) -> bool {
        self.0.writes_to(pair).next().is_some()
    }

    pub fn inserts(&self, pair: &TablePair) -> bool {
        self.0.writes_to(pair).any(|write| write.kind == WriteKind::Insert)
    }

    pub fn updates_any(&self, pair: &TablePair) -> bool {
        self.0.writes_to(pair).any(|write| matches!(write.kind, WriteKind::Update(_)))
    }

    /// None where it has no such write. Nothing counts those of cascades and triggers, so they may be any number.
    fn rows(&self, pair: &TablePair, change: Change, is_it: impl Fn(&Write) -> bool) -> Option<u64> {
        let is_indirect =
            self.0.writes_to(pair).filter(|it| is_it(it)).map(|it| it.origin != Origin::Statement).max()?;
        Some(if is_indirect { u64::MAX } else { self.0.allowance(pair, change, &self.0.places(pair, is_it)).named })
    }

    pub fn deleted_rows(&self, pair: &TablePair) -> Option<u64> {
        self.rows(pair, Change::Delete, Write::deletes)
    }

    pub fn updated_rows(&self, pair: &TablePair, column: &ColumnPair) -> Option<u64> {
        let follows_any = self.updates_any(pair) && is_set_by_server(pair, column);
        self.rows(pair, Change::Update, |write| {
            write.updates(&column.names) || (follows_any && matches!(write.kind, WriteKind::Update(_)))
        })
    }

    /// How many rows may have changed in any way, with what a routine that cannot be read may have done.
    pub fn possible_rows(&self, pair: &TablePair) -> u64 {
        let is_indirect = self.0.writes_to(pair).any(|write| write.origin != Origin::Statement);
        let places = self.0.places(pair, |write| write.kind != WriteKind::Insert);
        if is_indirect { u64::MAX } else { self.0.allowance(pair, Change::Update, &places).possible }
    }
}
