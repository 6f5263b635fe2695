//! Tells a migration tool's tables from the application's.

use anyhow::Result;

use crate::engine::HistoryReader;
use crate::model::TableName;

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
        "_yoyo_migration",
        "alembic_version",
        "ar_internal_metadata",
        "atlas_schema_revisions",
        "databasechangelog",
        "databasechangeloglock",
        "django_migrations",
        "doctrine_migration_versions",
        "flyway_schema_history",
        "goose_db_version",
        "gorp_migrations",
        "hdb_version",
        "knex_migrations",
        "knex_migrations_lock",
        "pgmigrations",
        "phinxlog",
        "refinery_schema_history",
        "schema_migrations",
        AMBIGUOUS,
        "sequelizemeta",
    ];
    NAMES.contains(&name.to_lowercase().as_str())
}

/// Whether a platform or a job queue keeps the history of its own tables in this schema, as Supabase does in `auth`.
pub(super) fn is_vendor_schema(schema: &str) -> bool {
    const SCHEMAS: &[&str] = &[
        "_analytics",
        "_realtime",
        "_supavisor",
        "auth",
        "graphile_worker",
        "pgboss",
        "realtime",
        "storage",
        "supabase_functions",
    ];
    SCHEMAS.contains(&schema)
}

fn is_named_like_history(name: &str) -> bool {
    const PARTS: &[&str] = &[
        "migration",
        "schemaversion",
        "schemahistory",
        "schemachange",
        "schemainfo",
        "schemarevision",
        "dbversion",
        "databaseversion",
        "evolutions",
    ];
    let letters = name.to_lowercase().replace(['_', '-'], "");
    is_history_table(name) || name == "changes" || PARTS.iter().any(|part| letters.contains(part))
}

/// An application may have a table such as `bird_migrations`, so a name that no tool is known by is not enough.
fn looks_like_history(TableName { table, .. }: &TableName, columns: &[String]) -> bool {
    const COLUMNS: &[&str] =
        &["applied", "checksum", "executed", "file", "hash", "installed", "md5", "migrat", "run_", "script", "version"];
    let has = |start: &str| columns.iter().any(|column| column.to_lowercase().starts_with(start));
    match table.to_lowercase().as_str() {
        // Sqitch's.
        "changes" => has("change_id") && has("planner_name"),
        // These have a row before any migration is applied.
        "ar_internal_metadata" | "databasechangeloglock" | "knex_migrations_lock" | "hdb_version" => false,
        name => {
            (is_history_table(name) && name != AMBIGUOUS)
                || name.trim_start_matches('_') == "migrations"
                || COLUMNS.iter().any(|start| has(start))
        }
    }
}

/// Whether it could be the history of a tool that the gate does not know.
pub fn may_be_history(table: &TableName, columns: &[String]) -> bool {
    is_named_like_history(&table.table) && looks_like_history(table, columns)
}

/// The tables that look like some tool's history, and have rows.
pub(super) async fn lookalikes(reader: &mut HistoryReader) -> Result<Vec<TableName>> {
    let names = reader.table_names().await?;
    let names: Vec<_> = names.iter().map(String::as_str).filter(|name| is_named_like_history(name)).collect();
    let mut found = Vec::new();
    for (table, columns) in if names.is_empty() { Vec::new() } else { reader.find(&names).await? } {
        let is_suspect = !is_vendor_schema(&table.schema) && looks_like_history(&table, &columns);
        // One that this login may not read may have rows.
        if is_suspect && reader.records(&table).await.map_or(true, |records| !records.is_empty()) {
            found.push(table);
        }
    }
    Ok(found)
}
