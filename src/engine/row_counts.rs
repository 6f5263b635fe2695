//! What the server says of the rows that a statement changed.

use std::collections::HashMap;

/// How many rows a statement changed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RowCount {
    /// The number in its answer, added up where it was sent several times.
    Affected(u64),
    /// What code wrote on PostgreSQL, by the oid of each table or partition.
    ByTable(HashMap<String, WrittenRows>),
    /// What code wrote on MySQL, which does not say where.
    InAllTables(WrittenRows),
    /// Its transaction was rolled back, or the server rejected it.
    Undone,
    Unknown,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WrittenRows {
    pub updated: u64,
    pub deleted: u64,
}

impl WrittenRows {
    pub fn since(self, earlier: Self) -> Self {
        Self {
            updated: self.updated.saturating_sub(earlier.updated),
            deleted: self.deleted.saturating_sub(earlier.deleted),
        }
    }
}

impl RowCount {
    /// With that of another time at which the same statement was sent.
    pub fn add(&mut self, other: Self) {
        *self = match (&*self, other) {
            (_, Self::Undone) => return,
            (Self::Undone, other) => other,
            (Self::Affected(rows), Self::Affected(more)) => Self::Affected(rows.saturating_add(more)),
            _ => Self::Unknown,
        };
    }
}

/// What MySQL and MariaDB say of rows that a statement did not write as they were given.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Warnings {
    /// The rows that an `INSERT` was given, less those that it wrote.
    pub skipped_rows: u64,
    /// Of any kind, and notes.
    pub count: u64,
    /// How many of those were read. The server keeps only the first, and a command's cannot be asked for.
    pub listed: u64,
    /// Of the listed ones, how many say that a value did not fit.
    pub cut_values: u64,
    /// And how many, that a row was skipped for a foreign key, a check or the lack of a partition.
    pub refused_rows: u64,
}

impl Warnings {
    /// `info` is the text in the server's answer, such as `Records: 5  Duplicates: 2  Warnings: 2`.
    pub fn of_answer(affected: u64, count: u16, info: &str) -> Self {
        let records = info.split_once(": ").and_then(|(_, rest)| rest.split(' ').next()?.parse::<u64>().ok());
        let skipped_rows = records.filter(|_| count > 0).unwrap_or(0).saturating_sub(affected);
        Self { skipped_rows, count: count.into(), ..Self::default() }
    }

    pub fn add(&mut self, other: &Self) {
        self.skipped_rows = self.skipped_rows.saturating_add(other.skipped_rows);
        self.count += other.count;
    }
}

/// Both, for one of the migration's statements.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StatementCounts {
    pub rows: RowCount,
    pub warnings: Warnings,
}

impl From<RowCount> for StatementCounts {
    fn from(rows: RowCount) -> Self {
        Self { rows, warnings: Warnings::default() }
    }
}
