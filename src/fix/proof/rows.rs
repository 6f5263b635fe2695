//! Holds a table's rows on one clone to those on another. A value that comes from the clock, or that differs from one run
//! of the original to the next, is volatile, and cannot be expected to be the same.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use anyhow::{Context, Result};

use crate::checks::rows::{
    ComparedColumn, Comparison, Differences, HashedRow, HashedRows, Precision, RecordFile, Scan, ScannedColumn, sources,
};
use crate::engine::{Client, Column, Rejection, Relation, RelationKind};
use crate::model::{Family, TableName};
use crate::sql::Dialect;

/// Counts as a column of a table with no key, in which nothing else ties a row's values together.
const WHOLE_ROW: &str = "(whole rows)";

/// Of one table.
pub type Columns = BTreeSet<String>;
pub type VolatileColumns = BTreeMap<TableName, Columns>;

/// When the proof began, in seconds since 1970. A time in the day after it is taken to come from the clock.
#[derive(Clone, Copy)]
pub struct Clock(i64);

impl Clock {
    pub async fn start(session: &mut dyn Client) -> Result<Self> {
        let now = match session.dialect().family() {
            Family::Postgres => "SELECT floor(extract(epoch FROM now()))::bigint",
            Family::Mysql => "SELECT UNIX_TIMESTAMP()",
        };
        session.texts(now).await?.concat().concat().parse().map(Self).context("cannot read the server's clock")
    }

    /// By name, since the order of the columns is not compared.
    pub fn columns(self, dialect: Dialect, table: &Relation) -> Vec<ScannedColumn> {
        let mut columns: Vec<_> = table.columns.iter().map(|column| self.column(dialect, column)).collect();
        columns.sort_by(|a, b| a.name.cmp(&b.name));
        columns
    }

    fn column(self, dialect: Dialect, column: &Column) -> ScannedColumn {
        let (mut scanned, kind) = (ScannedColumn::exact(dialect, &column.name), column.type_name.to_lowercase());
        if (kind.starts_with("timestamp") || kind.starts_with("datetime")) && !kind.ends_with(']') {
            let time = match dialect.family() {
                Family::Postgres => "to_timestamp",
                Family::Mysql => "FROM_UNIXTIME",
            };
            let (name, start, end, sql) = (dialect.name(&column.name), self.0, self.0 + 86_400, &scanned.sql);
            scanned.sql =
                format!("CASE WHEN {name} BETWEEN {time}({start}) AND {time}({end}) THEN 'now' ELSE {sql} END");
        }
        scanned
    }
}

pub fn has_rows(relation: &Relation) -> bool {
    relation.is_table() || relation.kind == RelationKind::MaterializedView
}

/// How the rows of one side are unlike the other's.
#[derive(Debug, PartialEq, Eq)]
pub enum Unlike {
    Count,
    /// They have other values in this key.
    Key(Vec<String>),
    /// None where they are alike. A volatile column is among them only for its number of NULLs.
    Columns(Columns),
}

/// Rows that can be compared with the same table's on another clone.
pub trait Rows {
    /// A column that only one side has is a difference of the schemas.
    async fn unlike(&self, other: &Self, volatile: &Columns) -> Result<Unlike>;

    /// Adds the columns that differ between two runs of the same migrations.
    async fn add_volatile(&self, again: &Self, volatile: &mut Columns) -> Result<()> {
        loop {
            let mut more = match self.unlike(again, volatile).await? {
                Unlike::Count => return Ok(()),
                Unlike::Key(key) => Columns::from_iter(key),
                Unlike::Columns(columns) => &columns - volatile,
            };
            if more.is_empty() {
                return Ok(());
            } else if more.len() > 1 {
                // The other columns may still be tied to each other.
                more.remove(WHOLE_ROW);
            }
            volatile.extend(more);
        }
    }
}

pub struct TableRows {
    /// The same on each clone, in whatever order its indexes were built.
    keys: BTreeSet<Vec<String>>,
    rows: HashedRows,
}

impl TableRows {
    pub async fn scan(session: &mut dyn Client, table: &Relation, clock: Clock, file: &RecordFile) -> Result<Self> {
        let dialect = session.dialect();
        let scan = |sources| Scan { sources, columns: clock.columns(dialect, table), updated_if: None };
        // With its children, since an extension may keep those out of the schema, as TimescaleDB does its chunks.
        let whole = match table.kind {
            RelationKind::Remote => sources(dialect, table, &table.heaps),
            _ => vec![dialect.table(&table.name)],
        };
        let rows = match scan(whole).run(session, file).await {
            // A materialized view that was never filled.
            Err(error)
                if error.downcast_ref::<Rejection>().is_some_and(|it| it.sqlstate == "55000") && !table.is_table() =>
            {
                scan(Vec::new()).run(session, file).await?
            }
            rows => rows?,
        };
        let names = |key: Vec<usize>| key.iter().map(|at| table.columns[*at].name.clone()).collect();
        Ok(Self { keys: table.addresses().map(names).collect(), rows })
    }

    pub fn count(&self) -> u64 {
        self.rows.count()
    }

    pub async fn without(self, rows: impl IntoIterator<Item = HashedRow>) -> Result<Self> {
        Ok(Self { rows: self.rows.without(rows).await?, ..self })
    }

    /// Each column that both have, with its position in each.
    fn shared_with<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = SharedColumn<'a>> {
        let columns = self.rows.columns.iter().enumerate();
        columns.filter_map(|(at, name)| Some((name, at, other.rows.position(name)?)))
    }

    async fn compare(
        &self,
        other: &Self,
        columns: &[SharedColumn<'_>],
        key: Option<Vec<usize>>,
    ) -> Result<Differences> {
        let column = |&(_, before, after): &SharedColumn| ComparedColumn {
            before,
            after,
            precision: Precision::Spelling,
            is_set: false,
            counts_as_update: true,
        };
        let comparison = Comparison {
            before: self.rows.clone(),
            after: other.rows.clone(),
            columns: columns.iter().map(column).collect(),
            key,
            key_may_change: false,
            is_copy: false,
            pairs_unmatched_rows: false,
            missing: Vec::new(),
        };
        comparison.run().await
    }

    /// In words. Of a volatile column, it compares the number of NULLs and whether its values vary.
    pub async fn differences(&self, table: &TableName, rewritten: &Self, volatile: &Columns) -> Result<Vec<String>> {
        let mut columns = match self.unlike(rewritten, volatile).await? {
            Unlike::Count => {
                return Ok(vec![format!("{table} has {} rows, and not {}", rewritten.count(), self.count())]);
            }
            Unlike::Key(key) => Columns::from_iter(key),
            Unlike::Columns(columns) => columns,
        };
        for (name, own, other) in self.shared_with(rewritten).filter(|(name, ..)| volatile.contains(*name)) {
            if (self.rows.variety(own).await?.distinct > 1) != (rewritten.rows.variety(other).await?.distinct > 1) {
                columns.insert(name.clone());
            }
        }
        Ok(columns.iter().map(|name| format!("{table}.{name} has other values")).collect())
    }
}

type SharedColumn<'a> = (&'a String, usize, usize);

impl Rows for TableRows {
    async fn unlike(&self, other: &Self, volatile: &Columns) -> Result<Unlike> {
        let mut unlike = Columns::new();
        if self.count() != other.count() {
            return Ok(Unlike::Count);
        } else if self.count() == 0 {
            return Ok(Unlike::Columns(unlike));
        }
        let (loose, exact): (Vec<_>, Vec<_>) = self.shared_with(other).partition(|(name, ..)| volatile.contains(*name));
        let positions = |key: &Vec<String>| -> Option<Vec<_>> {
            key.iter().map(|part| exact.iter().position(|(name, ..)| *name == part)).collect()
        };
        if let Some((key, positions)) = self.keys.iter().find_map(|key| Some((key, positions(key)?))) {
            let found = self.compare(other, &exact, Some(positions)).await?;
            if found.deleted > 0 {
                return Ok(Unlike::Key(key.clone()));
            }
            let changed = exact.iter().zip(found.columns).filter(|(_, it)| it.counts.lost() + it.counts.filled > 0);
            unlike.extend(changed.map(|((name, ..), _)| (*name).clone()));
        } else if self.compare(other, &exact, None).await?.deleted > 0 {
            unlike.extend((!volatile.contains(WHOLE_ROW)).then(|| WHOLE_ROW.to_owned()));
            for column in &exact {
                unlike.extend((self.compare(other, &[*column], None).await?.deleted > 0).then(|| column.0.clone()));
            }
        }
        for (name, own, theirs) in loose {
            if self.rows.variety(own).await?.values != other.rows.variety(theirs).await?.values {
                unlike.insert(name.clone());
            }
        }
        Ok(Unlike::Columns(unlike))
    }
}

/// What a condition on a written row's key finds: that row or none, unless nothing keeps the key unique.
pub struct WrittenRow {
    pub columns: Rc<[String]>,
    pub has_key: bool,
    pub found: Vec<HashedRow>,
}

impl Rows for WrittenRow {
    async fn unlike(&self, other: &Self, volatile: &Columns) -> Result<Unlike> {
        if self.found.len() != other.found.len() || self.columns != other.columns {
            return Ok(Unlike::Count);
        }
        let seen = |row: &HashedRow, at: &usize| match volatile.contains(&self.columns[*at]) {
            true => row[*at].min(1),
            false => row[*at],
        };
        let differ_in = |columns: &[usize]| {
            let [own, theirs] = [self, other].map(|side| {
                let mut rows: Vec<Vec<_>> =
                    side.found.iter().map(|row| columns.iter().map(|at| seen(row, at)).collect()).collect();
                rows.sort();
                rows
            });
            own != theirs
        };
        let all = Vec::from_iter(0..self.columns.len());
        let mut unlike: Columns =
            all.iter().filter(|at| differ_in(&[**at])).map(|at| self.columns[*at].clone()).collect();
        if !self.has_key && !volatile.contains(WHOLE_ROW) && differ_in(&all) {
            unlike.insert(WHOLE_ROW.to_owned());
        }
        Ok(Unlike::Columns(unlike))
    }
}
