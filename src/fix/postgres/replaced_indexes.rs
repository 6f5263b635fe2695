//! An index or a key stays until the one that replaces it is built. The original drops the one and builds the other under
//! one lock. With a concurrent build, queries would go without an index for as long as that takes, and duplicates would
//! get in.

use std::collections::BTreeMap;

use anyhow::Result;

use super::drops::dropped_column;
use super::facts::Facts;
use super::index::analyze;
use super::new_index::NewIndex;
use super::quoting::DIALECT;
use super::table::{Index, named};
use crate::engine::Client;
use crate::fix::draft::Item;
use crate::fix::parsed::{Parsed, Verb, skip, split_at_commas};
use crate::fix::rewrite::{Part, Piece, Rewrite, comment, commented_out};
use crate::rehearsal::StatementId;

/// The indexes that each statement of the release drops.
#[derive(Default)]
pub struct DroppedIndexes(BTreeMap<StatementId, Vec<Index>>);

impl DroppedIndexes {
    /// Takes any statement, before it runs.
    pub async fn read(&mut self, session: &mut dyn Client, place: StatementId, statement: &Parsed<'_>) -> Result<()> {
        if !statement.tokens.starts_with(&["drop", "index"]) {
            return Ok(());
        }
        for name in split_at_commas(skip(skip(&statement.tokens[2..], &["concurrently"]), &["if", "exists"])) {
            let name = name.split(|it| it.is_any(&["cascade", "restrict"])).next().unwrap_or_default();
            let indexes = named(session, statement.text(name)).await?.into_iter().flat_map(|table| table.indexes);
            let own = indexes.filter(|index| name.last().and_then(|it| it.name()) == Some(&index.name));
            self.0.entry(place).or_default().extend(own);
        }
        Ok(())
    }

    /// Takes a statement that has run. A new type makes an index anew, as it was.
    pub fn compare(&mut self, place: StatementId, Facts { before, after, .. }: &Facts) {
        let is_same = |old: &Index, new: &Index| {
            old.oid == new.oid
                || (old.name == new.name && (old.definition == new.definition || before.files != after.files))
        };
        let is_gone = |old: &&Index| !after.indexes.iter().any(|new| is_same(old, new));
        self.0.entry(place).or_default().extend(before.indexes.iter().filter(is_gone).cloned());
    }

    pub fn before(&self, place: StatementId) -> Vec<&Index> {
        self.0.range(..place).flat_map(|(_, indexes)| indexes).collect()
    }

    /// Moves each drop of a file into the swap of the index that replaces it. An error begins with its line.
    pub fn keep_until_replaced(&self, file: usize, items: &mut [Item]) -> Result<(), String> {
        for (place, old) in self.0.iter().flat_map(|(place, all)| all.iter().map(move |old| (place, old))) {
            let from = if place.file == file { place.statement } else { 0 };
            let Some((at, piece)) = replacement(items, from, old).filter(|_| place.file <= file) else { continue };
            let why_not = format!(
                "{} is dropped before its replacement could be built; drop it in a statement of its own, after this one",
                old.sql
            );
            if place.file < file {
                let statement = items[at].statement;
                return Err(format!("{} (`{}`) cannot be rewritten: {why_not}", statement.line, statement.summary()));
            }
            // Rows may be changed in a way that the old key would refuse, or lose a column of it.
            let is_in_the_way = items[from..at].iter().any(|it| {
                let parsed = Parsed::new(DIALECT, &it.statement.sql);
                let mut columns = parsed.actions().into_iter().filter_map(dropped_column);
                let drops_a_column = columns.any(|name| old.columns.iter().any(|own| own == name));
                (old.is_unique && parsed.begins_with_any(&["update", "insert", "with", "merge", "do", "call"]))
                    || (parsed.verb == Verb::AlterTable && drops_a_column)
            });
            let Some(rewrite) = rewrite_at(&mut items[at], piece) else { continue };
            let Some(NewIndex { index, is_valid }) = rewrite.new_index.clone() else { continue };
            rewrite.prepare.extend(index.has_expressions.then(|| analyze(&index.table)));
            // It is no longer safe once the old one is gone.
            rewrite.abandon.retain(|_| index.name == old.name);
            let check = is_valid.map(|check| Part::new("Nothing is dropped until its replacement is there.", check));
            let drop = if is_in_the_way { None } else { take_drop(&mut items[from], old) };
            let Some(rewrite) = rewrite_at(&mut items[at], piece) else { continue };
            rewrite.must_go_ahead = drop.is_none().then_some(why_not).or(rewrite.must_go_ahead.take());
            let has_check = rewrite.swap.first().zip(check.as_ref()).is_some_and(|(a, b)| a.sql == b.sql);
            rewrite.swap.splice(
                usize::from(has_check)..usize::from(has_check),
                check.filter(|_| !has_check).into_iter().chain(drop),
            );
            rewrite.runs_once = true;
        }
        Ok(())
    }
}

fn rewrite_at<'a>(item: &'a mut Item, piece: usize) -> Option<&'a mut Rewrite> {
    match item.pieces.as_mut()?.get_mut(piece)? {
        Piece::Rewritten(rewrite) => Some(rewrite),
        Piece::Kept { .. } => None,
    }
}

/// The item and the piece that the old index has to wait for: one that needs its name or its place as the primary key,
/// or else the last that replaces it.
fn replacement(items: &[Item], from: usize, old: &Index) -> Option<(usize, usize)> {
    let mut found = None;
    for (at, item) in items.iter().enumerate().skip(from) {
        for (number, piece) in item.pieces.iter().flatten().enumerate() {
            let Piece::Rewritten(rewrite) = piece else { continue };
            let Some(new) = rewrite.new_index.as_ref().filter(|new| new.replaces(old)) else { continue };
            found = Some((at, number));
            if new.index.name == old.name || (new.index.is_primary && old.is_primary) {
                return found;
            }
        }
    }
    found
}

/// Takes the statement that drops only this index out of its item. None where it drops more.
fn take_drop(item: &mut Item, old: &Index) -> Option<Part> {
    let drops_only_it = |sql: &str| {
        let parsed = Parsed::new(DIALECT, sql);
        let is_one_drop = match parsed.verb {
            Verb::AlterTable => parsed.actions().len() == 1 && parsed.tokens.contains(&["drop", "constraint"]),
            _ => parsed.tokens.starts_with(&["drop", "index"]) && !parsed.has(&[","]),
        };
        is_one_drop && parsed.tokens.iter().any(|it| it.name() == Some(&old.name))
    };
    let Some(pieces) = &mut item.pieces else {
        let sql = Some(&item.statement.sql).filter(|sql| drops_only_it(sql))?;
        item.comment += &(comment("Moved below, to where its replacement is built:") + &commented_out(sql) + "\n");
        item.pieces = Some(Vec::new());
        let parsed = Parsed::new(DIALECT, sql);
        let rest = skip(&parsed.tokens[2..], &["concurrently"]);
        return Some(Part::new("", format!("{} {}", parsed.text(&parsed.tokens[..2]), parsed.text(rest))));
    };
    // It leaves an empty rewrite, so that the other pieces keep their numbers.
    let piece = pieces.iter_mut().find(|it| matches!(it, Piece::Kept { sql, .. } if drops_only_it(sql)))?;
    match std::mem::replace(piece, Rewrite::default().into()) {
        Piece::Kept { sql, .. } => Some(Part::new("", sql)),
        Piece::Rewritten(_) => None,
    }
}
