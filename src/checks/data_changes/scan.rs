//! Reads a table once, and keeps a hash of each value on disk.

use anyhow::Result;

use super::records::{RecordFile, Records};
use super::value_hash;
use crate::checks::catalog::{Column, Heap, Table, TableKind, TypeFamily};
use crate::engine::Client;
use crate::model::TableName;
use crate::sql::{Dialect, Row};

/// A longer value is hashed by the server, so that no row fills the gate's memory.
const LONGEST_SENT: usize = 2048;
/// The last word of each record has this bit, and one for each condition that holds for the row.
pub const EVERY_ROW: u64 = 1 << 63;
pub const MOST_CONDITIONS: usize = 32;

pub struct Scan<'a> {
    /// The table, or some of its partitions.
    pub sources: Vec<TableName>,
    /// Each with the family by which its values are read.
    pub columns: Vec<(&'a Column, TypeFamily)>,
    pub conditions: Vec<String>,
    /// MySQL columns whose bytes are taken for UTF-8 wherever they are valid as that.
    pub read_as_utf8: Vec<&'a Column>,
}

/// One record for each row: a hash for each column, and then the conditions' bits.
pub struct HashedRows {
    pub columns: Vec<String>,
    /// Those that the server took.
    pub conditions: Vec<String>,
    pub records: Records,
}

pub fn sources<'a>(table: &Table, heaps: impl IntoIterator<Item = &'a Heap>) -> Vec<TableName> {
    match table.kind {
        TableKind::Table => heaps.into_iter().map(|heap| heap.name.clone()).collect(),
        TableKind::View | TableKind::MaterializedView => vec![table.name.clone()],
    }
}

impl Scan<'_> {
    /// The inner error says why the rows could not be read.
    pub async fn run(mut self, session: &mut dyn Client, file: &RecordFile) -> Result<Result<HashedRows, String>> {
        let dialect = session.dialect();
        let mut conditions = Vec::new();
        for condition in std::mem::take(&mut self.conditions).into_iter().take(MOST_CONDITIONS) {
            let Some(source) = self.sources.first() else { break };
            let trial = format!("SELECT 1 FROM {} WHERE ({condition}) LIMIT 0", dialect.table(source));
            if session.run(&trial).await?.is_ok() {
                conditions.push(condition);
            }
        }
        self.conditions = conditions;
        let mut outcome = self.read(session, file).await?;
        // A condition may fail on a row that the migration's own statement never met.
        if outcome.is_err() && !self.conditions.is_empty() {
            self.conditions.clear();
            outcome = self.read(session, file).await?;
        }
        let columns = self.columns.iter().map(|(column, _)| column.name.clone()).collect();
        Ok(outcome.map(|records| HashedRows { columns, conditions: self.conditions, records }))
    }

    async fn read(&self, session: &mut dyn Client, file: &RecordFile) -> Result<Result<Records, String>> {
        let no_room = |error: std::io::Error| format!("cannot write to a temporary file: {error}");
        let mut writer = match file.append(self.columns.len() + 1) {
            Ok(writer) => writer,
            Err(error) => return Ok(Err(no_room(error))),
        };
        let (mut record, mut failure) = (Vec::new(), None);
        for source in &self.sources {
            let mut take = |_: &[String], row: Row| {
                record.clear();
                record.extend(row.iter().zip(&self.columns).map(|(cell, (_, family))| value_hash::of(cell, *family)));
                let bits = row.last().and_then(|cell| cell.text()?.parse::<u64>().ok());
                record.push(bits.unwrap_or_default() | EVERY_ROW);
                failure = failure.take().or_else(|| writer.push(&record).err());
            };
            let query = self.query(session.dialect(), source);
            if let Err(rejection) = session.each_row(&query, &mut take).await? {
                return Ok(Err(rejection.to_string()));
            }
        }
        Ok(failure.map_or_else(|| writer.finish(), Err).map_err(no_room))
    }

    fn query(&self, dialect: Dialect, source: &TableName) -> String {
        let is_utf8 = |column: &Column| self.read_as_utf8.iter().any(|it| it.name == column.name);
        let values: String = self.columns.iter().map(|(it, _)| value(dialect, it, is_utf8(it)) + ", ").collect();
        let bit = |(at, condition)| format!(" + CASE WHEN ({condition}) THEN {} ELSE 0 END", 1u64 << at);
        let bits: String = self.conditions.iter().enumerate().map(bit).collect();
        let (zero, only) = dialect.either(("0::int8", "ONLY "), ("0", ""));
        format!("/* migration-gate */ SELECT {values}{zero}{bits} FROM {only}{}", dialect.table(source))
    }
}

fn value(dialect: Dialect, column: &Column, read_as_utf8: bool) -> String {
    let name = dialect.name(&column.name);
    if !matches!(
        column.family,
        TypeFamily::Text | TypeFamily::Json | TypeFamily::Bytes | TypeFamily::Array(_) | TypeFamily::Other
    ) {
        return name;
    }
    let postgres = format!(
        r"CASE WHEN length({name}::text) > {LONGEST_SENT}
            THEN encode(sha256(convert_to({name}::text, getdatabaseencoding())), 'hex') ELSE {name}::text END"
    );
    let mysql = match column.family {
        TypeFamily::Text if read_as_utf8 => {
            let same_bytes = format!("CONVERT(CAST({name} AS BINARY) USING utf8mb4)");
            format!("IF(HEX({same_bytes}) = HEX({name}), {same_bytes}, CONVERT({name} USING utf8mb4))")
        }
        TypeFamily::Text | TypeFamily::Json => format!("CONVERT({name} USING utf8mb4)"),
        TypeFamily::Bytes => name,
        _ => return dialect.either(postgres, name),
    };
    dialect.either(postgres, format!("IF(CHAR_LENGTH({mysql}) > {LONGEST_SENT}, SHA2({mysql}, 256), {mysql})"))
}
