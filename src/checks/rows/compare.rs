//! Counts the rows and values that differ between two scans. It reads their files, and not the database.

use std::cmp::Ordering;
use std::io;

use anyhow::{Context, Result};
use tokio_util::sync::CancellationToken;

use super::HashedRows;
use super::records::{NO_ROOM, Records, Sorted};
use super::value_hash::{self, NULL, Precision};

#[derive(Clone)]
pub struct Comparison {
    pub before: HashedRows,
    pub after: HashedRows,
    pub columns: Vec<ComparedColumn>,
    /// Positions in `columns`.
    pub key: Option<Vec<usize>>,
    /// The migration sets or converts the key, so a row that is not found under it may be there under another.
    pub key_may_change: bool,
    /// A copy may have numbered the rows anew.
    pub is_copy: bool,
    /// Without a key, a row that is gone and one that is new count as one update.
    pub pairs_unmatched_rows: bool,
    /// The positions in `before` of columns that have no counterpart.
    pub missing: Vec<usize>,
}

#[derive(Clone)]
pub struct ComparedColumn {
    /// Its positions in the two sides' columns.
    pub before: usize,
    pub after: usize,
    pub precision: Precision,
    /// Something is known to set it.
    pub is_set: bool,
    /// False where its changes make no row count as `updated`.
    pub counts_as_update: bool,
}

#[derive(Default)]
pub struct Differences {
    pub rows_before: u64,
    pub inserted: u64,
    pub updated: u64,
    pub deleted: u64,
    /// Of the inserted rows, those with the key of an old row, or, with no key, with all its values.
    pub duplicated: u64,
    pub columns: Vec<ColumnDifferences>,
    /// The number of values in each of the missing columns.
    pub missing: Vec<u64>,
}

#[derive(Clone, Copy, Default)]
pub struct ColumnDifferences {
    pub counts: ValueCounts,
    /// Before and after. Only counted where values were lost or cannot be compared.
    pub variety: [Variety; 2],
}

#[derive(Clone, Copy, Debug, Default)]
pub struct ValueCounts {
    /// From one value to another.
    pub overwritten: u64,
    /// From a value to NULL.
    pub wiped: u64,
    /// From NULL to a value.
    pub filled: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Variety {
    pub values: u64,
    pub distinct: u64,
}

impl ValueCounts {
    /// The values that are no longer there.
    pub fn lost(self) -> u64 {
        self.overwritten + self.wiped
    }

    fn add(&mut self, old: u64, new: u64) {
        match (old, new) {
            (NULL, _) => self.filled += 1,
            (_, NULL) => self.wiped += 1,
            _ => self.overwritten += 1,
        }
    }
}

/// A row's key, the values that were asked for, and whether it counts as updated anyway.
type Joined<'a> = Option<&'a [u64]>;

fn is_marked(record: &[u64]) -> bool {
    record.last() == Some(&1)
}

/// Sorts off the runtime's threads, and stops when nobody waits for it any more.
pub async fn in_background<T: Send + 'static>(
    work: impl FnOnce(&CancellationToken) -> io::Result<T> + Send + 'static,
) -> Result<T> {
    let stop = CancellationToken::new();
    let _stop_on_interrupt = stop.clone().drop_guard();
    tokio::task::spawn_blocking(move || work(&stop)).await?.context(NO_ROOM)
}

pub fn variety(records: &Records, stop: &CancellationToken, value: impl Fn(&[u64]) -> u64) -> io::Result<Variety> {
    let mut sorted = records.sorted(1, stop, |record, out| out.push(value(record)))?;
    let (mut variety, mut last) = (Variety::default(), NULL);
    while let Some(&[value]) = sorted.peek() {
        variety.values += u64::from(value != NULL);
        variety.distinct += u64::from(value != last);
        last = value;
        sorted.advance()?;
    }
    Ok(variety)
}

impl Comparison {
    pub async fn run(self) -> Result<Differences> {
        in_background(move |stop| Comparer { sides: &self, stop }.differences()).await
    }
}

struct Comparer<'a> {
    sides: &'a Comparison,
    stop: &'a CancellationToken,
}

impl Comparer<'_> {
    fn differences(&self) -> io::Result<Differences> {
        let Comparison { before, after, columns, key, missing, .. } = self.sides;
        let mut found = match key {
            Some(key) => self.by_key(key)?,
            None => self.without_key()?,
        };
        found.rows_before = before.records.count;
        if self.sides.is_copy && found.inserted > 0 {
            found.duplicated = self.repeats()?.min(found.inserted);
        }
        let variety_of = |rows: &HashedRows, at: usize| {
            variety(&rows.records, self.stop, |record| value_hash::without_spelling(record[at]))
        };
        for (column, differences) in columns.iter().zip(&mut found.columns) {
            if differences.counts.lost() > 0 || column.precision == Precision::Presence {
                differences.variety = [variety_of(before, column.before)?, variety_of(after, column.after)?];
            }
        }
        for position in missing {
            found.missing.push(variety_of(before, *position)?.values);
        }
        Ok(found)
    }

    /// How many more times the old rows are there than they were.
    fn repeats(&self) -> io::Result<u64> {
        let (mut repeats, mut last_old) = (0, None);
        self.join(&self.sides.key.clone().unwrap_or_else(|| self.all_columns()), &[], |old, new| match (old, new) {
            (Some(old), _) => last_old = Some(old[0]),
            (None, new) => repeats += u64::from(new.map(|new| new[0]) == last_old),
        })?;
        Ok(repeats)
    }

    fn all_columns(&self) -> Vec<usize> {
        (0..self.sides.columns.len()).collect()
    }

    fn no_differences(&self) -> Differences {
        Differences { columns: vec![ColumnDifferences::default(); self.sides.columns.len()], ..Differences::default() }
    }

    fn by_key(&self, key: &[usize]) -> io::Result<Differences> {
        let (Comparison { columns, key_may_change, is_copy, .. }, mut found) = (self.sides, self.no_differences());
        self.join(key, &self.all_columns(), |old, new| match (old, new) {
            (Some(old), Some(new)) => {
                let mut is_updated = is_marked(new);
                for (at, column) in columns.iter().enumerate().filter(|(at, _)| old[at + 1] != new[at + 1]) {
                    is_updated |= column.counts_as_update;
                    found.columns[at].counts.add(old[at + 1], new[at + 1]);
                }
                found.updated += u64::from(is_updated);
            }
            (Some(_), None) => found.deleted += 1,
            (None, _) => found.inserted += 1,
        })?;
        let moved = found.inserted.min(found.deleted);
        let differs = moved > 0 || found.columns.iter().any(|column| column.counts.lost() > 0);
        if differs && (*key_may_change || *is_copy) && self.differ_only_in(key)? {
            let mut found = self.unmatched_rows(true)?;
            let changed = found.updated;
            self.add_key_changes(&mut found, key, changed);
            return Ok(found);
        }
        if *key_may_change {
            found.inserted -= moved;
            found.deleted -= moved;
            found.updated += moved;
            self.add_key_changes(&mut found, key, moved);
        }
        Ok(found)
    }

    /// Of several columns, those that are known to be set or converted are taken for the ones that changed.
    fn add_key_changes(&self, found: &mut Differences, key: &[usize], changed: u64) {
        let columns = &self.sides.columns;
        let is_likely = |at: &&usize| columns[**at].is_set || columns[**at].precision != Precision::Spelling;
        let knows_which = key.iter().any(|at| is_likely(&at));
        for at in key.iter().filter(|at| !knows_which || is_likely(at)) {
            found.columns[*at].counts.overwritten += changed;
        }
    }

    /// Whether, apart from the key, one side has all of the other's rows.
    fn differ_only_in(&self, key: &[usize]) -> io::Result<bool> {
        let others: Vec<_> = self.all_columns().into_iter().filter(|at| !key.contains(at)).collect();
        if others.is_empty() || others.iter().any(|at| self.sides.columns[*at].is_set) {
            return Ok(false);
        }
        let (mut gone, mut new) = (false, false);
        self.join(&others, &[], |before, after| {
            gone |= after.is_none();
            new |= before.is_none();
        })?;
        Ok(!(gone && new))
    }

    /// Counts the rows that one side has and the other has not.
    fn unmatched_rows(&self, pairs: bool) -> io::Result<Differences> {
        let mut found = self.no_differences();
        self.join(&self.all_columns(), &[], |old, new| match (old, new) {
            (Some(_), Some(new)) => found.updated += u64::from(is_marked(new)),
            (Some(_), None) => found.deleted += 1,
            (None, _) => found.inserted += 1,
        })?;
        let paired = if pairs { found.inserted.min(found.deleted) } else { 0 };
        found.inserted -= paired;
        found.deleted -= paired;
        found.updated += paired;
        Ok(found)
    }

    /// No row can be followed, so each column's values are compared as a multiset. That gives lower bounds.
    fn without_key(&self) -> io::Result<Differences> {
        let mut found = self.unmatched_rows(self.sides.pairs_unmatched_rows)?;
        for at in self.all_columns().into_iter().filter(|_| found.updated > 0) {
            let [mut values_gone, mut nulls_gone, mut nulls_new] = [0u64; 3];
            self.join(&[at], &[at], |old, new| match (old, new) {
                (Some(old), None) if old[1] == NULL => nulls_gone += 1,
                (Some(_), None) => values_gone += 1,
                (None, Some(new)) if new[1] == NULL => nulls_new += 1,
                _ => {}
            })?;
            let lost = values_gone.saturating_sub(found.deleted).min(found.updated);
            let (wiped, filled) =
                (nulls_new.saturating_sub(found.inserted).min(lost), nulls_gone.saturating_sub(found.deleted));
            found.columns[at].counts = ValueCounts { overwritten: lost - wiped, wiped, filled };
        }
        Ok(found)
    }

    /// Visits the rows of both sides, together where they agree in `key`.
    fn join(&self, key: &[usize], values: &[usize], mut visit: impl FnMut(Joined, Joined)) -> io::Result<()> {
        let Comparison { before, after, columns, .. } = self.sides;
        let sorted = |rows: &HashedRows, position: fn(&ComparedColumn) -> usize| -> io::Result<Sorted> {
            rows.records.sorted(values.len() + 2, self.stop, |record, out| {
                let value = |at: &usize| record[position(&columns[*at])] & columns[*at].precision.mask();
                let mix = |hash: u64, value: u64| (hash.rotate_left(23) ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15);
                out.push(key.iter().map(value).fold(1, mix));
                out.extend(values.iter().map(value));
                out.push(u64::from(is_marked(record)));
            })
        };
        let (mut old, mut new) = (sorted(before, |it| it.before)?, sorted(after, |it| it.after)?);
        loop {
            let order = match (old.peek(), new.peek()) {
                (Some(old), Some(new)) => old[0].cmp(&new[0]),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
                (None, None) => return Ok(()),
            };
            visit(old.peek().filter(|_| order.is_le()), new.peek().filter(|_| order.is_ge()));
            if order.is_le() {
                old.advance()?;
            }
            if order.is_ge() {
                new.advance()?;
            }
        }
    }
}
