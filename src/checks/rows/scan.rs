//! Reads a table once, and keeps a hash of each value on disk.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::{Context, Result};

use super::compare::{self, Variety};
use super::records::{NO_ROOM, RecordFile, Records};
use super::value_hash;
use crate::engine::{Client, Column, Heap, Rejection, Relation, TypeFamily};
use crate::model::{Family, TableName};
use crate::sql::{Cell, Dialect, Row};

/// A longer value is hashed by the server, so that no row fills the gate's memory.
const LONGEST_SENT: usize = 2048;

pub struct Scan {
    /// What follows `FROM`, for the table or for each of its partitions.
    pub sources: Vec<String>,
    pub columns: Vec<ScannedColumn>,
    /// On the side after: a condition for the rows that count as updated, whatever their compared columns hold.
    pub updated_if: Option<String>,
}

pub struct ScannedColumn {
    pub name: String,
    /// The expression that gives its value.
    pub sql: String,
    /// By which its values are read. Both sides of a comparison need the same.
    pub family: TypeFamily,
}

/// One record for each row: a hash for each column, and then 1 where `updated_if` holds.
#[derive(Clone)]
pub struct HashedRows {
    pub columns: Vec<String>,
    pub rows_by_source: Vec<u64>,
    pub(super) records: Records,
}

/// A hash for each column, which is zero for NULL.
pub type HashedRow = Vec<u64>;

impl HashedRows {
    pub fn position(&self, column: &str) -> Option<usize> {
        self.columns.iter().position(|name| name == column)
    }

    pub fn count(&self) -> u64 {
        self.records.count
    }

    pub async fn variety(&self, column: usize) -> Result<Variety> {
        let records = self.records.clone();
        compare::in_background(move |stop| compare::variety(&records, stop, |record| record[column])).await
    }

    /// Takes one row out for each of these, which has the same columns.
    pub async fn without(self, rows: impl IntoIterator<Item = HashedRow>) -> Result<Self> {
        let (mut counts, width) = (HashMap::<_, usize>::new(), self.columns.len());
        rows.into_iter().for_each(|row| *counts.entry(row).or_default() += 1);
        if counts.is_empty() {
            return Ok(self);
        }
        let stays = move |record: &[u64]| {
            counts.get_mut(&record[..width]).filter(|count| **count > 0).map(|count| *count -= 1).is_none()
        };
        let records = compare::in_background(move |stop| self.records.filtered(stop, stays)).await?;
        Ok(Self { columns: self.columns, rows_by_source: vec![records.count], records })
    }
}

pub fn sources<'a>(dialect: Dialect, table: &Relation, heaps: impl IntoIterator<Item = &'a Heap>) -> Vec<String> {
    let only = match dialect.family() {
        Family::Postgres => "ONLY ",
        Family::Mysql => "",
    };
    match table.is_table() {
        true => heaps.into_iter().map(|heap| format!("{only}{}", dialect.table(&heap.name))).collect(),
        false => vec![dialect.table(&table.name)],
    }
}

impl Scan {
    /// A query that the server rejects is an error.
    pub async fn run(self, session: &mut dyn Client, file: &RecordFile) -> Result<HashedRows> {
        let mut writer = file.append(self.columns.len() + 1).context(NO_ROOM)?;
        let values: String = self.columns.iter().map(|column| format!("{}, ", column.sql)).collect();
        let is_updated = self.updated_if.map_or("0".into(), |it| format!("CASE WHEN {it} THEN 1 ELSE 0 END"));
        let (mut record, mut rows_by_source, mut written) = (Vec::new(), Vec::new(), Ok(()));
        for source in &self.sources {
            let mut rows = 0;
            let mut take = |_: &[String], row: Row| {
                record.clear();
                record.extend(row.iter().zip(&self.columns).map(|(cell, it)| value_hash::of(cell, it.family)));
                record.push(u64::from(row.last().and_then(Cell::text) == Some("1")));
                rows += 1;
                if written.is_ok() {
                    written = writer.push(&record);
                }
            };
            let query = format!("/* migration-gate */ SELECT {values}{is_updated} FROM {source}");
            let outcome = session.each_row(&query, &mut take).await?;
            outcome.with_context(|| format!("cannot read the rows of {}", source.trim_start_matches("ONLY ")))?;
            rows_by_source.push(rows);
        }
        let records = written.and_then(|()| writer.finish()).context(NO_ROOM)?;
        Ok(HashedRows { columns: self.columns.into_iter().map(|it| it.name).collect(), rows_by_source, records })
    }
}

/// The few rows of a table that meet one of the conditions, by the first that each meets.
pub async fn rows_by_condition(
    session: &mut dyn Client,
    table: &TableName,
    columns: &[ScannedColumn],
    conditions: &[&str],
) -> Result<Result<Vec<Vec<HashedRow>>, Rejection>> {
    let values: String = columns.iter().map(|column| format!("{}, ", column.sql)).collect();
    let cases: String = conditions.iter().enumerate().map(|(at, it)| format!("WHEN {it} THEN {at} ")).collect();
    let (from, any) = (session.dialect().table(table), conditions.join(" OR "));
    let rows = match session.rows(&format!("SELECT {values}CASE {cases}END FROM {from} WHERE {any}")).await? {
        Ok(rows) => rows,
        Err(rejection) => return Ok(Err(rejection)),
    };
    let mut found = vec![Vec::new(); conditions.len()];
    for row in rows {
        let place = row.last().and_then(Cell::text).and_then(|at| found.get_mut(at.parse::<usize>().ok()?));
        let hashes = row.iter().zip(columns).map(|(cell, it)| value_hash::of(cell, it.family));
        place.context("the server gave a row that meets no condition")?.push(hashes.collect());
    }
    Ok(Ok(found))
}

impl ScannedColumn {
    /// Its values are the same only where each byte of their text is.
    pub fn exact(dialect: Dialect, column: &str) -> Self {
        let name = dialect.name(column);
        let sql = match dialect.family() {
            Family::Postgres => shortened_on_postgres(&name),
            Family::Mysql => shortened_on_mysql(&format!("CAST({name} AS BINARY)")),
        };
        Self { name: column.to_owned(), sql, family: TypeFamily::Bytes }
    }

    pub fn of(dialect: Dialect, column: &Column) -> Self {
        use TypeFamily::{Array, Bytes, Json, Other, Text};
        let name = dialect.name(&column.name);
        let sql = match (dialect.family(), column.family) {
            (Family::Postgres, Text | Json | Bytes | Array(_) | Other) => shortened_on_postgres(&name),
            (Family::Mysql, Text | Json) => shortened_on_mysql(&format!("CONVERT({name} USING utf8mb4)")),
            (Family::Mysql, Bytes) => shortened_on_mysql(&name),
            (Family::Postgres | Family::Mysql, _) => name,
        };
        Self { name: column.name.clone(), sql, family: column.family }
    }

    /// A MySQL column whose bytes are taken for UTF-8 wherever they are valid as that.
    pub fn as_utf8(dialect: Dialect, column: &Column) -> Self {
        let name = dialect.name(&column.name);
        let same_bytes = format!("CONVERT(CAST({name} AS BINARY) USING utf8mb4)");
        let text = format!("IF(HEX({same_bytes}) = HEX({name}), {same_bytes}, CONVERT({name} USING utf8mb4))");
        Self { name: column.name.clone(), sql: shortened_on_mysql(&text), family: column.family }
    }
}

fn shortened_on_postgres(name: &str) -> String {
    format!(
        r"CASE WHEN length({name}::text) > {LONGEST_SENT}
          THEN encode(sha256(convert_to({name}::text, getdatabaseencoding())), 'hex') ELSE {name}::text END"
    )
}

fn shortened_on_mysql(value: &str) -> String {
    format!("IF(CHAR_LENGTH({value}) > {LONGEST_SENT}, SHA2({value}, 256), {value})")
}

/// Rows differ if any of their bytes do, whatever the collation.
pub async fn count_distinct_rows(session: &mut dyn Client, query: &str) -> Result<Result<Variety, Rejection>> {
    let (mut writer, mut written) = (RecordFile::new()?.append(1).context(NO_ROOM)?, Ok(()));
    let mut take = |_: &[String], row: Row| {
        let mut hasher = DefaultHasher::new();
        row.hash(&mut hasher);
        if written.is_ok() {
            written = writer.push(&[hasher.finish() | 1]);
        }
    };
    if let Err(rejection) = session.each_row(query, &mut take).await? {
        return Ok(Err(rejection));
    }
    let records = written.and_then(|()| writer.finish()).context(NO_ROOM)?;
    Ok(Ok(compare::in_background(move |stop| compare::variety(&records, stop, |record| record[0])).await?))
}
