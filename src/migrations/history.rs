//! A tool's history table, as the snapshot has it.

use anyhow::Result;

use super::{Options, Tool, tools};
use crate::engine::{Clerk, Login, Record, TableName};
use crate::error::bad_input;

pub struct History {
    pub tool: Tool,
    /// Where it is, or where the tool would create it.
    pub table: TableName,
    /// Empty where there is no such table.
    pub columns: Vec<String>,
    pub records: Vec<Record>,
    /// The tool works in this schema, which is not the database's default.
    pub own_schema: Option<String>,
    pub database: String,
    pub user: String,
}

/// How to know a tool's table. Several share a name, so the columns tell them apart.
pub struct Signature {
    pub names: &'static [&'static str],
    /// On PostgreSQL, where the table has a schema to itself.
    pub schema: Option<&'static str>,
    pub has: &'static [&'static str],
    pub lacks: &'static [&'static str],
}

/// Old Flyway's, but many an application has a table of its own by this name.
pub(super) const AMBIGUOUS: &str = "schema_version";

/// Whether it is some migration tool's, and so not the application's.
pub fn is_history_table(name: &str) -> bool {
    const NAMES: &[&str] = &[
        "__diesel_schema_migrations",
        "__drizzle_migrations",
        "__efmigrationshistory",
        "_prisma_migrations",
        "_sqlx_migrations",
        "alembic_version",
        "ar_internal_metadata",
        "atlas_schema_revisions",
        "databasechangelog",
        "databasechangeloglock",
        "django_migrations",
        "doctrine_migration_versions",
        "flyway_schema_history",
        "goose_db_version",
        "knex_migrations",
        "knex_migrations_lock",
        "pgmigrations",
        "phinxlog",
        "schema_migrations",
        AMBIGUOUS,
        "sequelizemeta",
    ];
    NAMES.contains(&name.to_lowercase().as_str())
}

impl History {
    pub fn absent(tool: Tool, default_schema: &str, options: &Options) -> Self {
        let name = tools::of(tool).signature().names.first().copied().unwrap_or_default();
        let table = TableName {
            schema: options.schema.as_deref().unwrap_or(default_schema).into(),
            table: options.table.as_deref().unwrap_or(name).into(),
        };
        Self {
            tool,
            table,
            columns: Vec::new(),
            records: Vec::new(),
            own_schema: options.schema.clone(),
            database: String::new(),
            user: String::new(),
        }
    }

    pub fn exists(&self) -> bool {
        !self.columns.is_empty()
    }

    /// One for each candidate.
    pub async fn read(clerk: &mut dyn Clerk, candidates: &[Tool], options: &Options) -> Result<Vec<Self>> {
        let Login { schema: default_schema, database, user } = clerk.login().await?;
        let mut histories = Vec::new();
        for &tool in candidates {
            let signature = tools::of(tool).signature();
            let mut history =
                Self { database: database.clone(), user: user.clone(), ..Self::absent(tool, &default_schema, options) };
            let names = options.table.as_deref().map_or_else(|| signature.names.to_vec(), |name| vec![name]);
            let mut found = if signature.names.is_empty() { Vec::new() } else { clerk.find(&names).await? };
            found.retain(|(table, columns)| {
                let has = |name: &&str| columns.iter().any(|column| column == name);
                signature.has.iter().all(has)
                    && !signature.lacks.iter().any(has)
                    && options.schema.as_ref().is_none_or(|schema| *schema == table.schema)
            });
            let is_usual =
                |table: &TableName| table.schema == default_schema || Some(table.schema.as_str()) == signature.schema;
            if found.iter().any(|(table, _)| is_usual(table)) {
                found.retain(|(table, _)| is_usual(table));
                found.truncate(1);
            }
            if found.len() > 1 {
                let tables: Vec<_> = found.iter().map(|(table, _)| table.to_string()).collect();
                return Err(bad_input!(
                    "{tool} has several history tables ({}); say which with `migrations: {{ schema: NAME }}` in a gate file",
                    crate::text::abridged(&tables)
                ));
            }
            if let Some((table, columns)) = found.pop() {
                history.own_schema = Some(table.schema.clone()).filter(|_| !is_usual(&table));
                (history.records, history.table, history.columns) = (clerk.records(&table).await?, table, columns);
            }
            history.own_schema.take_if(|_| signature.schema.is_some());
            histories.push(history);
        }
        Ok(histories)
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
    ["t", "1", "\u{1}"].contains(&field(record, column))
}
