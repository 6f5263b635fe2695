//! A tool's history table, as the snapshot has it.

use anyhow::Result;

use super::history_tables::is_vendor_schema;
use super::options::{Options, Tool};
use crate::engine::{HistoryReader, Login, Record};
use crate::model::TableName;
use crate::support::error::bad_input;

pub struct History {
    pub tool: Tool,
    /// Where it is, or where the tool would create it.
    pub table: TableName,
    /// Empty where there is no such table.
    pub columns: Vec<String>,
    pub records: Vec<Record>,
    /// Of the table with the signature's next name, where the database has both.
    pub older_records: Vec<Record>,
    /// The tool works in this schema, which is not the database's default.
    pub own_schema: Option<String>,
    pub database: String,
    pub user: String,
}

/// How to know a tool's table. Several share a name, so the columns tell them apart.
#[derive(Clone, Copy)]
pub struct Signature {
    pub names: &'static [&'static str],
    /// On PostgreSQL, where the table has a schema to itself.
    pub schema: Option<&'static str>,
    pub has: &'static [&'static str],
    pub lacks: &'static [&'static str],
    pub has_no_other_column: bool,
    pub is_only_in_schema: bool,
}

impl Signature {
    /// Of a tool that keeps no history.
    pub const NONE: Self =
        Self { names: &[], schema: None, has: &[], lacks: &[], has_no_other_column: false, is_only_in_schema: false };

    fn fits(&self, table: &TableName, columns: &[String]) -> bool {
        let has = |name: &&str| columns.iter().any(|column| column == name);
        self.has.iter().all(has)
            && !self.lacks.iter().any(has)
            && (!self.has_no_other_column || columns.len() == self.has.len())
            && (!self.is_only_in_schema || self.schema == Some(table.schema.as_str()))
    }
}

impl History {
    pub fn absent(tool: Tool, signature: &Signature, login: &Login, options: &Options) -> Self {
        let name = signature.names.first().copied().unwrap_or_default();
        let table = TableName {
            schema: options.schema.as_ref().unwrap_or(&login.schema).clone(),
            table: options.table.as_deref().unwrap_or(name).into(),
        };
        Self {
            tool,
            table,
            columns: Vec::new(),
            records: Vec::new(),
            older_records: Vec::new(),
            own_schema: options.schema.clone(),
            database: login.database.clone(),
            user: login.user.clone(),
        }
    }

    pub fn exists(&self) -> bool {
        !self.columns.is_empty()
    }

    pub async fn read(
        reader: &mut HistoryReader,
        tool: Tool,
        signature: &Signature,
        login: &Login,
        options: &Options,
    ) -> Result<Self> {
        let mut history = Self::absent(tool, signature, login, options);
        let names = options.table.as_deref().map_or_else(|| signature.names.to_vec(), |name| vec![name]);
        let mut found = if names.is_empty() || tool == Tool::Plain { Vec::new() } else { reader.find(&names).await? };
        found.retain(|(table, columns)| {
            let is_in_place = match &options.schema {
                Some(schema) => *schema == table.schema,
                None => table.schema == login.schema || !is_vendor_schema(&table.schema),
            };
            is_in_place && signature.fits(table, columns)
        });
        let is_usual =
            |table: &TableName| table.schema == login.schema || Some(table.schema.as_str()) == signature.schema;
        if found.iter().any(|(table, _)| is_usual(table)) {
            found.retain(|(table, _)| is_usual(table));
        } else if found.len() > 1 {
            let tables: Vec<_> = found.iter().map(|(table, _)| table.to_string()).collect();
            return Err(bad_input!(
                "{tool} has several history tables ({}); say which with `migrations: {{ schema: NAME }}` in a gate \
                 file",
                crate::support::text::abridged(&tables)
            ));
        }
        let mut found = found.into_iter();
        if let Some((table, columns)) = found.next() {
            history.own_schema = Some(table.schema.clone()).filter(|_| !is_usual(&table));
            (history.records, history.table, history.columns) = (reader.records(&table).await?, table, columns);
        }
        if let Some((table, _)) = found.next() {
            history.older_records = reader.records(&table).await?;
        }
        history.own_schema.take_if(|_| signature.schema.is_some());
        Ok(history)
    }

    pub fn values<'a>(&'a self, column: &'a str) -> impl Iterator<Item = &'a str> {
        self.records.iter().filter_map(move |record| record.get(column)).map(String::as_str)
    }
}

/// A column's value; empty for NULL.
pub fn field<'a>(record: &'a Record, column: &str) -> &'a str {
    record.get(column).map_or("", String::as_str)
}

pub fn is_true(record: &Record, column: &str) -> bool {
    ["t", "1", "\\x01"].contains(&field(record, column))
}
