//! Counts the rows and values that differ between two scans. It reads their files, and not the database.

use std::cmp::Ordering;
use std::io;

use tokio_util::sync::CancellationToken;

use super::records::{Records, Sorted};
use super::scan::EVERY_ROW;
use super::value_hash::{self, NULL, Precision};

pub struct Comparison {
    pub before: Records,
    /// A condition's bit says that the migration filled a new column of the row.
    pub after: Records,
    pub columns: Vec<ComparedColumn>,
    /// Positions in `columns`.
    pub key: Option<Vec<usize>>,
    /// The migration sets or converts the key, so a row that is not found under it may be there under another.
    pub key_may_change: bool,
    /// A copy may have numbered the rows anew.
    pub is_copy: bool,
    /// The bits of the rows that the migration asks to delete.
    pub deletes: u64,
    /// Without a key, a row that is gone and one that is new count as one update.
    pub pairs_unmatched_rows: bool,
    /// The positions in `before` of columns that have no counterpart.
    pub missing: Vec<usize>,
    pub stop: CancellationToken,
}

pub struct ComparedColumn {
    /// Its positions in the two sides' records.
    pub before: usize,
    pub after: usize,
    pub precision: Precision,
    /// The bits of the rows in which the migration asks to change it.
    pub updates: u64,
}

#[derive(Default)]
pub struct Differences {
    pub rows_before: u64,
    pub inserted: u64,
    pub updated: u64,
    pub deleted: u64,
    /// Of those, the ones that no `DELETE` asks for.
    pub deleted_unasked: u64,
    /// Of the inserted rows, those with the key of an old row, or, with no key, with all its values.
    pub duplicated: u64,
    pub columns: Vec<ColumnDifferences>,
    /// The number of values in each of the missing columns.
    pub missing: Vec<u64>,
}

#[derive(Clone, Copy, Default)]
pub struct ColumnDifferences {
    pub all: ValueCounts,
    /// In rows that no `UPDATE` asks for.
    pub unasked: ValueCounts,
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

/// A row's key, the values that were asked for, and its bits.
type Joined<'a> = Option<&'a [u64]>;

fn bits(record: &[u64]) -> u64 {
    record.last().copied().unwrap_or_default()
}

impl Comparison {
    pub fn run(&self) -> io::Result<Differences> {
        let mut found = match &self.key {
            Some(key) => self.by_key(key)?,
            None => self.without_key()?,
        };
        found.rows_before = self.before.count;
        if self.is_copy && found.inserted > 0 {
            found.duplicated = self.repeats()?.min(found.inserted);
        }
        for (column, differences) in self.columns.iter().zip(&mut found.columns) {
            if differences.all.lost() > 0 || column.precision == Precision::Presence {
                differences.variety =
                    [self.variety(&self.before, column.before)?, self.variety(&self.after, column.after)?];
            }
        }
        for position in &self.missing {
            found.missing.push(self.variety(&self.before, *position)?.values);
        }
        Ok(found)
    }

    /// How many more times the old rows are there than they were.
    fn repeats(&self) -> io::Result<u64> {
        let (mut repeats, mut last_old) = (0, None);
        self.join(&self.key.clone().unwrap_or_else(|| self.all_columns()), &[], |old, new| match (old, new) {
            (Some(old), _) => last_old = Some(old[0]),
            (None, new) => repeats += u64::from(new.map(|new| new[0]) == last_old),
        })?;
        Ok(repeats)
    }

    fn all_columns(&self) -> Vec<usize> {
        (0..self.columns.len()).collect()
    }

    fn no_differences(&self) -> Differences {
        Differences { columns: vec![ColumnDifferences::default(); self.columns.len()], ..Differences::default() }
    }

    fn by_key(&self, key: &[usize]) -> io::Result<Differences> {
        let (mut found, mut key_gone_unasked) = (self.no_differences(), 0);
        let key_updates = key.iter().fold(0, |all, at| all | self.columns[*at].updates);
        self.join(key, &self.all_columns(), |old, new| match (old, new) {
            (Some(old), Some(new)) => {
                let mut is_updated = bits(new) != EVERY_ROW;
                for (at, column) in self.columns.iter().enumerate().filter(|(at, _)| old[at + 1] != new[at + 1]) {
                    is_updated = true;
                    found.columns[at].all.add(old[at + 1], new[at + 1]);
                    if bits(old) & column.updates == 0 {
                        found.columns[at].unasked.add(old[at + 1], new[at + 1]);
                    }
                }
                found.updated += u64::from(is_updated);
            }
            (Some(old), None) => {
                found.deleted += 1;
                found.deleted_unasked += u64::from(bits(old) & self.deletes == 0);
                key_gone_unasked += u64::from(bits(old) & (self.deletes | key_updates) == 0);
            }
            (None, _) => found.inserted += 1,
        })?;
        let moved = found.inserted.min(found.deleted);
        let differs = moved > 0 || found.columns.iter().any(|column| column.all.lost() > 0);
        if differs && (self.key_may_change || self.is_copy) && self.differ_only_in(key)? {
            let (mut found, unasked) = self.unmatched_rows(true, key_updates)?;
            let changed = found.updated;
            self.add_key_changes(&mut found, key, changed, unasked);
            return Ok(found);
        }
        if self.key_may_change {
            found.inserted -= moved;
            found.deleted -= moved;
            found.updated += moved;
            found.deleted_unasked = found.deleted_unasked.min(found.deleted);
            self.add_key_changes(&mut found, key, moved, key_gone_unasked);
        }
        Ok(found)
    }

    /// Of several columns, those that are known to be set or converted are taken for the ones that changed.
    fn add_key_changes(&self, found: &mut Differences, key: &[usize], changed: u64, unasked: u64) {
        let is_likely =
            |at: &&usize| self.columns[**at].updates != 0 || self.columns[**at].precision != Precision::Spelling;
        let knows_which = key.iter().any(|at| is_likely(&at));
        for at in key.iter().filter(|at| !knows_which || is_likely(at)) {
            found.columns[*at].all.overwritten += changed;
            found.columns[*at].unasked.overwritten += unasked.min(changed);
        }
    }

    /// Whether, apart from the key, one side has all of the other's rows.
    fn differ_only_in(&self, key: &[usize]) -> io::Result<bool> {
        let others: Vec<_> = self.all_columns().into_iter().filter(|at| !key.contains(at)).collect();
        if others.is_empty() || others.iter().any(|at| self.columns[*at].updates != 0) {
            return Ok(false);
        }
        let (mut gone, mut new) = (false, false);
        self.join(&others, &[], |before, after| {
            gone |= after.is_none();
            new |= before.is_none();
        })?;
        Ok(!(gone && new))
    }

    /// Counts the rows that one side has and the other has not. Also gives how many of the old ones nothing asks to
    /// delete, and `updates` do not ask for.
    fn unmatched_rows(&self, pairs: bool, updates: u64) -> io::Result<(Differences, u64)> {
        let (mut found, mut unasked, mut filled) = (self.no_differences(), 0, 0);
        self.join(&self.all_columns(), &[], |old, new| match (old, new) {
            (Some(_), Some(new)) => filled += u64::from(bits(new) != EVERY_ROW),
            (Some(old), None) => {
                found.deleted += 1;
                found.deleted_unasked += u64::from(bits(old) & self.deletes == 0);
                unasked += u64::from(bits(old) & (self.deletes | updates) == 0);
            }
            (None, _) => found.inserted += 1,
        })?;
        let paired = if pairs { found.inserted.min(found.deleted) } else { 0 };
        found.inserted -= paired;
        found.deleted -= paired;
        found.deleted_unasked = found.deleted_unasked.saturating_sub(paired);
        found.updated = paired + filled;
        Ok((found, unasked))
    }

    /// No row can be followed, so each column's values are compared as a multiset. That gives lower bounds.
    fn without_key(&self) -> io::Result<Differences> {
        let (mut found, _) = self.unmatched_rows(self.pairs_unmatched_rows, 0)?;
        for (at, column) in self.columns.iter().enumerate().filter(|_| found.updated > 0) {
            let [mut values_gone, mut nulls_gone, mut nulls_new, mut gone_unasked] = [0u64; 4];
            self.join(&[at], &[at], |old, new| match (old, new) {
                (Some(old), None) if old[1] == NULL => nulls_gone += 1,
                (Some(old), None) => {
                    values_gone += 1;
                    gone_unasked += u64::from(bits(old) & (self.deletes | column.updates) == 0);
                }
                (None, Some(new)) if new[1] == NULL => nulls_new += 1,
                _ => {}
            })?;
            let lost = values_gone.saturating_sub(found.deleted).min(found.updated);
            let split = |lost: u64, filled| {
                let wiped = nulls_new.saturating_sub(found.inserted).min(lost);
                ValueCounts { overwritten: lost - wiped, wiped, filled }
            };
            let filled = nulls_gone.saturating_sub(found.deleted);
            let unasked = split(lost.min(gone_unasked), if column.updates == 0 { filled } else { 0 });
            found.columns[at] = ColumnDifferences { all: split(lost, filled), unasked, ..found.columns[at] };
        }
        Ok(found)
    }

    /// Visits the rows of both sides, together where they agree in `key`. Among equal rows, those that a statement
    /// asks for come last, so they are the ones that are left over.
    fn join(&self, key: &[usize], values: &[usize], mut visit: impl FnMut(Joined, Joined)) -> io::Result<()> {
        let sorted = |records: &Records, position: fn(&ComparedColumn) -> usize| -> io::Result<Sorted> {
            records.sorted(values.len() + 2, &self.stop, |record, out| {
                let value = |at: &usize| record[position(&self.columns[*at])] & self.columns[*at].precision.mask();
                let mix = |hash: u64, value: u64| (hash.rotate_left(23) ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15);
                out.push(key.iter().map(value).fold(1, mix));
                out.extend(values.iter().map(value));
                out.push(bits(record));
            })
        };
        let (mut old, mut new) = (sorted(&self.before, |it| it.before)?, sorted(&self.after, |it| it.after)?);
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

    fn variety(&self, records: &Records, position: usize) -> io::Result<Variety> {
        let project = |record: &[u64], out: &mut Vec<u64>| out.push(value_hash::without_spelling(record[position]));
        let (mut sorted, mut variety, mut last) = (records.sorted(1, &self.stop, project)?, Variety::default(), NULL);
        while let Some(&[value]) = sorted.peek() {
            variety.values += u64::from(value != NULL);
            variety.distinct += u64::from(value != last);
            last = value;
            sorted.advance()?;
        }
        Ok(variety)
    }
}
