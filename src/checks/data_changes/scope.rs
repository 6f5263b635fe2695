//! Chooses what to read: the tables, and in them the partitions, that the migration changed.

use std::collections::BTreeSet;

use super::scan::{Scan, sources};
use crate::checks::Context;
use crate::checks::catalog::{Catalog, Column, ColumnPair, Heap, Table, TableKind, TablePair, Transition, TypeFamily};
use crate::checks::requests::{Action, History, Requests, Write, WriteKind, Writes};
use crate::model::TableName;
use crate::rehearsal::StatementId;
use crate::sql::{Dialect, Words};

/// Up to this size, reading tables beforehand is quicker than starting a second clone from the cache.
const SMALL: u64 = 8 << 20;
/// Of the tables of an external clone that only may change, this much is read beforehand, the smallest first.
const READ_ON_SPECULATION: u64 = 256 << 20;

const BINARY_TYPES: &[&str] = &["binary", "varbinary", "tinyblob", "blob", "mediumblob", "longblob"];

/// The tables to read before the migration. Any other that it changes is read on a second clone.
pub fn beforehand<'a>(context: &Context, catalog: &'a Catalog, requests: &Requests) -> Vec<&'a Table> {
    let mut tables: Vec<_> = catalog.tables.values().filter(|table| table.kind == TableKind::Table).collect();
    let is_unpredictable = context.plan().command.is_some() || requests.has_dynamic_sql;
    let writes = Writes::of(requests, Dialect(context.rehearsal.flavour), &[catalog]);
    let is_named = |table: &Table| !writes.to(&table.name).is_empty() || may_rebuild(&requests.history(&table.name));
    let Some(source) = &context.source else {
        tables.sort_by_key(|table| table.bytes());
        let words = Words::of(context.plan().migrations.iter().flat_map(|it| &it.statements));
        // MySQL's `update_time` is to the second, so a write just before the catalog was read counts as a change.
        let was_just_written = |table: &Table| table.heaps.iter().any(|it| it.was_written_since(it) == Some(true));
        let may_change = |table: &Table| is_unpredictable || words.have(&table.name.table) || was_just_written(table);
        let mut room = READ_ON_SPECULATION;
        let mut fits = |table: &Table| room.checked_sub(table.bytes().max(1)).map(|left| room = left).is_some();
        tables.retain(|table| is_named(table) || (may_change(table) && fits(table)));
        return tables;
    };
    tables.retain(|table| is_named(table));
    let is_cheaper = source.options.cache.is_none() || tables.iter().map(|table| table.bytes()).sum::<u64>() <= SMALL;
    if is_cheaper { tables } else { Vec::new() }
}

/// Whether the statements replace the table or one of its columns, or convert one.
fn may_rebuild(history: &History) -> bool {
    let comes_back = |column: &String| {
        history.has(
            |it| matches!(it, Action::AddColumn { column: new, .. } | Action::RenameColumn(_, new) if new == column),
        )
    };
    let naming =
        history.requests.iter().filter(|it| matches!(it.action, Action::Create | Action::Drop | Action::Rename(_)));
    naming.count() > 1
        || history.has(|action| match action {
            Action::Redefine { .. } | Action::ConvertCharset | Action::AlterIgnoringDuplicates => true,
            Action::DropColumn(column) | Action::RenameColumn(column, _) => comes_back(column),
            _ => false,
        })
}

/// Reads the table as it is before the migration. A generated column only follows the others.
pub fn scan_before<'a>(table: &'a Table, heaps: &[&Heap], history: &History) -> Scan<'a> {
    let columns = table.columns.iter().filter(|column| !column.is_generated).map(|column| (column, column.family));
    let conditions: BTreeSet<_> =
        (0..history.requests.len()).filter_map(|at| history.condition_at(at)).take(64).collect();
    // Text that passes through a binary type keeps its bytes, which is the way to fix UTF-8 in a latin1 column.
    let passes_through_binary = |column: &&Column| {
        history.has(|action| match action {
            Action::Redefine { column: name, words, .. } => {
                *name == column.name.to_lowercase() && words.have_any(BINARY_TYPES)
            }
            _ => false,
        })
    };
    let is_latin1 = |column: &&Column| column.collation.as_ref().is_some_and(|it| it.starts_with("latin1_"));
    Scan {
        read_as_utf8: table.columns.iter().filter(is_latin1).filter(passes_through_binary).collect(),
        sources: sources(table, heaps.iter().copied()),
        columns: columns.collect(),
        conditions: conditions.into_iter().map(str::to_owned).collect(),
    }
}

/// A table that the migration changed.
pub struct ChangedTable<'a> {
    pub pair: &'a TablePair<'a>,
    /// Without the partitions that are the same on both sides.
    pub heaps_before: Vec<&'a Heap>,
    pub heaps_after: Vec<&'a Heap>,
}

impl<'a> ChangedTable<'a> {
    /// `own` are the migration's writes, and `traffic` those that the load commits.
    pub fn of(pair: &'a TablePair<'a>, requests: &Requests, own: &Writes, traffic: &Traffic) -> Option<Self> {
        if pair.before.kind != TableKind::Table {
            return None;
        }
        let is_named = !own.to(&pair.before.name).is_empty();
        let is_only_traffic = !is_named && !requests.has_dynamic_sql && traffic.writes_to(pair);
        let has_new_column = pair.columns.iter().any(|column| column.is_recreated);
        // In MariaDB's `update_time`, an instant change of the columns looks like a write.
        let is_only_altered = pair.before.id.is_none()
            && !is_named
            && !requests.has_dynamic_sql
            && pair.history.has(|action| matches!(action, Action::AddColumn { .. } | Action::DropColumn(_)));
        // MySQL forgets `update_time` at each `ALTER TABLE`, and with it a write that only dynamic SQL made.
        let may_have_unseen_write = requests.has_dynamic_sql
            && (pair.before.id.is_some()
                || !pair.after.is_same_as(pair.before)
                || requests.saying(&["alter", &pair.before.name.table]).is_some());
        let is_unchanged = |old: &Heap, new: &Heap| {
            let is_rebuilt = match (&old.file, &new.file) {
                (None, None) => pair.is_replaced || may_rebuild(&pair.history),
                (old, new) => old != new,
            };
            let may_be_written = is_named || may_have_unseen_write;
            let is_written =
                new.was_written_since(old).unwrap_or(may_be_written) && !is_only_traffic && !is_only_altered;
            old.id == new.id && !is_rebuilt && !is_written && !has_new_column
        };
        let (old, new) = (&pair.before.heaps, &pair.after.heaps);
        let heaps_before: Vec<_> = old.iter().filter(|old| !new.iter().any(|new| is_unchanged(old, new))).collect();
        let heaps_after: Vec<_> = new.iter().filter(|new| !old.iter().any(|old| is_unchanged(old, new))).collect();
        (!heaps_before.is_empty() || !heaps_after.is_empty()).then_some(Self { pair, heaps_before, heaps_after })
    }

    pub fn with_all_partitions(&mut self) {
        self.heaps_before = self.pair.before.heaps.iter().collect();
        self.heaps_after = self.pair.after.heaps.iter().collect();
    }

    pub fn is_whole(&self) -> bool {
        self.heaps_before.len() == self.pair.before.heaps.len()
    }
}

/// What the workloads and the configured tracked writes commit, which is none of the migration's doing.
pub struct Traffic<'a>(pub(super) Writes<'a>);

impl<'a> Traffic<'a> {
    pub fn of(context: &Context, transition: Transition<'a>) -> Self {
        let queries = context.apps.iter().flat_map(|app| &app.queries).filter(|query| query.query.commits);
        let texts = queries.flat_map(|query| &query.statements).map(|it| (StatementId::default(), it.sql.as_str()));
        let dialect = Dialect(context.rehearsal.flavour);
        let requests = Requests::read(dialect, texts, transition.before);
        let mut writes = Writes::of(&requests, dialect, &[transition.before, transition.after]);
        // Tracked rows are taken out again, but not what triggers made of them.
        let is_tracked =
            |name: &&TableName| context.settings.tracked.iter().any(|it| it.table.matches(&name.to_string()));
        transition.before.tables.keys().filter(is_tracked).for_each(|name| writes.add_effects_of_writing(name));
        Self(writes)
    }

    pub fn writes_to_table(&self, table: &TableName) -> bool {
        !self.0.to(table).is_empty()
    }

    fn has(&self, pair: &TablePair, is_it: impl Fn(&Write) -> bool) -> bool {
        self.0.to(&pair.before.name).iter().chain(self.0.to(&pair.after.name)).any(is_it)
    }

    pub fn writes_to(&self, pair: &TablePair) -> bool {
        self.has(pair, |_| true)
    }

    pub fn inserts(&self, pair: &TablePair) -> bool {
        self.has(pair, |write| write.kind == WriteKind::Insert)
    }

    pub fn deletes(&self, pair: &TablePair) -> bool {
        self.has(pair, |write| write.deletes())
    }

    pub fn updates_any(&self, pair: &TablePair) -> bool {
        self.has(pair, |write| matches!(write.kind, WriteKind::Update(_)))
    }

    pub fn updates(&self, pair: &TablePair, column: &ColumnPair) -> bool {
        self.has(pair, |write| write.updates(&column.names))
            || (self.updates_any(pair) && is_set_by_server(pair, column))
    }
}

/// Whether an update of the row may set this column too, through `ON UPDATE` or a trigger.
pub fn is_set_by_server(pair: &TablePair, column: &ColumnPair) -> bool {
    let is_named_in = |code: &str| Words::in_text(code).have(&column.before.name);
    // PostgreSQL's `moddatetime` is written in C, and takes the column as an argument.
    let triggers = pair.before.triggers().chain(pair.after.triggers()).filter(|it| it.events.contains("update"));
    column.before.is_set_on_update
        || column.after.is_set_on_update
        || triggers.into_iter().any(|trigger| {
            is_named_in(&trigger.code) || (trigger.code == "moddatetime" && column.before.family == TypeFamily::Time)
        })
}
