//! An index or a key stays until the one that replaces it is built. The original drops the one and builds the other under
//! one lock. With a concurrent build, queries would go without an index for as long as that takes, and duplicates would
//! get in.

use std::collections::BTreeMap;

use anyhow::Result;

use super::facts::Facts;
use super::index::analyze;
use super::new_index::NewIndex;
use super::quoting::DIALECT;
use super::table::{Table, TableIndex};
use crate::engine::{Client, IndexKey};
use crate::fix::draft::Item;
use crate::fix::operations::{dropped_column, runs_code};
use crate::fix::rewrite::{Part, Piece, Rewrite, comment, commented_out};
use crate::rehearsal::StatementId;
use crate::sql::Statement;
use crate::sql::operation::{Alteration, DropObjects, ObjectKind, Operation};

/// The indexes that each statement of the release drops.
#[derive(Default)]
pub struct DroppedIndexes(BTreeMap<StatementId, Vec<TableIndex>>);

impl DroppedIndexes {
    /// Takes any statement, before it runs.
    pub async fn read(&mut self, session: &mut dyn Client, place: StatementId, statement: &Statement) -> Result<()> {
        let Operation::Drop(DropObjects { kind: ObjectKind::Index, names, .. }) = statement.operation() else {
            return Ok(());
        };
        for name in names {
            let indexes = Table::named(session, &name.text).await?.into_iter().flat_map(|table| table.indexes);
            let own = indexes.filter(|index| index.name == name.name);
            self.0.entry(place).or_default().extend(own);
        }
        Ok(())
    }

    /// Takes a statement that has run. A new type makes an index anew, as it was.
    pub fn compare(&mut self, place: StatementId, Facts { before, after, .. }: &Facts) {
        let is_same = |old: &TableIndex, new: &TableIndex| {
            old.details.id == new.details.id
                || (old.name == new.name
                    && (old.details.definition == new.details.definition || after.was_rewritten_since(before)))
        };
        let is_gone = |old: &&TableIndex| !after.indexes.iter().any(|new| is_same(old, new));
        self.0.entry(place).or_default().extend(before.indexes.iter().filter(is_gone).cloned());
    }

    pub fn before(&self, place: StatementId) -> Vec<&TableIndex> {
        self.0.range(..place).flat_map(|(_, indexes)| indexes).collect()
    }

    /// Moves each drop of a file into the swap of the index that replaces it. An error begins with its line.
    pub fn keep_until_replaced(&self, file: usize, items: &mut [Item]) -> Result<(), String> {
        for (place, old) in self.0.iter().flat_map(|(place, all)| all.iter().map(move |old| (place, old))) {
            let from = if place.file == file { place.statement } else { 0 };
            let Some((at, piece)) = replacement(items, from, old).filter(|_| place.file <= file) else { continue };
            let why_not = format!(
                "{} is dropped before its replacement could be built; drop it in a statement of its own, after this one",
                old.details.sql
            );
            if place.file < file {
                let statement = items[at].statement;
                return Err(format!("{} (`{}`) cannot be rewritten: {why_not}", statement.line, statement.summary()));
            }
            // Rows may be changed in a way that the old key would refuse, or lose a column of it.
            let is_in_the_way = items[from..at].iter().flat_map(|it| it.statement.operations()).any(|it| {
                let may_repeat_a_key = runs_code(it) || (it.writes_rows() && !matches!(it, Operation::Delete(_)));
                let mut dropped = it.table_changes().filter_map(dropped_column);
                (old.is_unique && may_repeat_a_key) || dropped.any(|column| old.details.columns.contains(&column.name))
            });
            let drop = if is_in_the_way { None } else { take_drop(&mut items[from], old) };
            let Some(rewrite) = rewrite_at(&mut items[at], piece) else { continue };
            let Some(NewIndex { index, is_valid }) = rewrite.new_index.clone() else { continue };
            let has_expressions = index.keys.iter().any(|key| matches!(key, IndexKey::Expression(_)));
            rewrite.prepare.extend(has_expressions.then(|| analyze(&index.table)));
            // It is no longer safe once the old one is gone.
            rewrite.abandon.retain(|_| index.name == old.name);
            let check = is_valid.map(|check| Part::new("Nothing is dropped until its replacement is there.", check));
            rewrite.must_go_ahead = drop.is_none().then_some(why_not).or(rewrite.must_go_ahead.take());
            let has_check = rewrite.swap.first().zip(check.as_ref()).is_some_and(|(a, b)| a.sql == b.sql);
            let first = usize::from(has_check);
            rewrite.swap.splice(first..first, check.filter(|_| !has_check).into_iter().chain(drop));
            rewrite.runs_once = true;
        }
        Ok(())
    }
}

fn rewrite_at<'a>(item: &'a mut Item, piece: usize) -> Option<&'a mut Rewrite> {
    item.pieces.as_mut()?.get_mut(piece)?.rewrite_mut()
}

/// The item and the piece that the old index has to wait for: one that needs its name or its place as the primary key,
/// or else the last that replaces it.
fn replacement(items: &[Item], from: usize, old: &TableIndex) -> Option<(usize, usize)> {
    let mut found = None;
    for (at, item) in items.iter().enumerate().skip(from) {
        for (number, piece) in item.pieces.iter().flatten().enumerate() {
            let new = piece.rewrite().and_then(|rewrite| rewrite.new_index.as_ref());
            let Some(new) = new.filter(|new| new.replaces(old)) else { continue };
            found = Some((at, number));
            if new.index.name == old.name || (new.index.is_primary && old.is_primary) {
                return found;
            }
        }
    }
    found
}

/// Takes the statement that drops only this index out of its item. None where it drops more.
fn take_drop(item: &mut Item, old: &TableIndex) -> Option<Part> {
    let drops_only_it = |operation: &Operation| match (operation, &Vec::from_iter(operation.table_changes())[..]) {
        (Operation::Drop(drop), _) => {
            drop.kind == ObjectKind::Index && matches!(&drop.names[..], [only] if only.name == old.name)
        }
        (_, changes) => matches!(changes, [Alteration::DropConstraint { name, .. }] if name.name == old.name),
    };
    let Some(pieces) = &mut item.pieces else {
        let statement = Some(item.statement).filter(|it| drops_only_it(it.operation()))?;
        item.comment +=
            &(comment("Moved below, to where its replacement is built:") + &commented_out(&statement.sql) + "\n");
        item.pieces = Some(Vec::new());
        let sql = match statement.operation() {
            // That takes no `CASCADE`, and cannot be in the swap's transaction.
            Operation::Drop(DropObjects { is_concurrent: true, if_exists, names, .. }) => {
                format!("DROP INDEX {}{}", if *if_exists { "IF EXISTS " } else { "" }, names.first()?.text)
            }
            _ => statement.text().to_owned(),
        };
        return Some(Part::new("", sql));
    };
    // It leaves an empty rewrite, so that the other pieces keep their numbers.
    let piece = pieces
        .iter_mut()
        .find(|it| matches!(it, Piece::Kept { sql, .. } if drops_only_it(&DIALECT.parse(sql).operation)))?;
    match std::mem::replace(piece, Rewrite::default().into()) {
        Piece::Kept { sql, .. } => Some(Part::new("", sql)),
        Piece::Rewritten(_) => None,
    }
}
