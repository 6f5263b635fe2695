//! Chooses what to read: the tables, and in them the partitions, that the migration changed.

use super::double_encoding::is_latin1;
use super::traffic::Traffic;
use crate::checks::Context;
use crate::checks::requests::{Action, History, Requests, Writes};
use crate::checks::rows::{Scan, ScannedColumn, sources};
use crate::checks::transition::TablePair;
use crate::engine::{Column, Heap, Relation, Schema};
use crate::sql::{Dialect, Identifiers, Operation};

/// Up to this size, reading tables beforehand is quicker than starting a second clone from the cache.
const SMALL: u64 = 8 << 20;
/// Of the tables of an external clone that only may change, this much is read beforehand, the smallest first.
const READ_ON_SPECULATION: u64 = 256 << 20;

const BINARY_TYPES: &[&str] = &["binary", "varbinary", "tinyblob", "blob", "mediumblob", "longblob"];

/// The tables to read before the migration. Any other that it changes is read on a second clone.
pub fn beforehand<'a>(context: &Context, catalog: &'a Schema, requests: &Requests) -> Vec<&'a Relation> {
    let mut tables: Vec<_> = catalog.relations.values().filter(|table| table.is_table()).collect();
    let is_unpredictable = context.plan().command.is_some() || requests.has_dynamic_sql;
    let writes = Writes::of(requests, Dialect(context.rehearsal.flavour), &[catalog]);
    let is_named = |table: &Relation| !writes.to(&table.name).is_empty() || may_rebuild(&requests.history(&table.name));
    let Some(source) = &context.source else {
        tables.sort_by_key(|table| table.bytes());
        let named = Identifiers::of(context.plan().migrations.iter().flat_map(|it| &it.statements));
        // MySQL's `update_time` is to the second, so a write just before the catalog was read counts as a change.
        let was_just_written = |table: &Relation| table.heaps.iter().any(|it| it.was_written_since(it) == Some(true));
        let may_change =
            |table: &Relation| is_unpredictable || named.contains(&table.name.table) || was_just_written(table);
        let mut room = READ_ON_SPECULATION;
        let mut fits = |table: &Relation| room.checked_sub(table.bytes().max(1)).map(|left| room = left).is_some();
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
pub fn scan_before(dialect: Dialect, table: &Relation, heaps: &[&Heap], history: &History) -> Scan {
    // Text that passes through a binary type keeps its bytes, which is the way to fix UTF-8 in a latin1 column.
    let passes_through_binary = |column: &&Column| {
        history.has(|action| match action {
            Action::Redefine { column: name, definition, .. } => {
                *name == column.name.to_lowercase()
                    && BINARY_TYPES.iter().any(|it| definition.type_text.to_lowercase().starts_with(it))
            }
            _ => false,
        })
    };
    let columns = table.columns.iter().filter(|column| !column.is_generated).map(|column| {
        match is_latin1(column) && passes_through_binary(&column) {
            true => ScannedColumn::as_utf8(dialect, column),
            false => ScannedColumn::of(dialect, column),
        }
    });
    Scan { sources: sources(dialect, table, heaps.iter().copied()), columns: columns.collect(), updated_if: None }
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
        if !pair.before.is_table() {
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
                || requests
                    .last(|it| matches!(it, Operation::AlterTable(it) if it.name.matches(&pair.before.name)))
                    .is_some());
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
