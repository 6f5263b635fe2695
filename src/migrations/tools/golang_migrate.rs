//! golang-migrate: `1_name.up.sql`, sent whole, between two writes of its one history row.

use anyhow::Result;

use crate::migrations::context::Context;
use crate::migrations::history::{Signature, field, is_true};
use crate::migrations::listing::{Listing, MigrationFile};
use crate::migrations::plan::{Migration, Plan};
use crate::migrations::rules::{ToolRules, down_name};

pub struct GolangMigrate;

fn version_of(file: &str, direction: &str) -> Option<u64> {
    let (version, rest) = file.split_once('_')?;
    version.parse().ok().filter(|_| rest.contains(direction))
}

impl ToolRules for GolangMigrate {
    fn signature(&self) -> Signature {
        Signature { names: &["schema_migrations"], has: &["version", "dirty"], ..Signature::NONE }
    }

    fn list(&self, listing: &Listing) -> Result<Vec<MigrationFile>> {
        let mut entries: Vec<_> =
            listing.top().filter_map(|file| Some(MigrationFile::new(file, file, version_of(file, ".up.")?))).collect();
        entries.sort_by_key(MigrationFile::number);
        Ok(entries)
    }

    fn down(&self, context: &Context, entry: &MigrationFile, earlier: &[MigrationFile]) -> Result<Option<Migration>> {
        let file =
            context.listing.top().find(|file| version_of(file, ".down.").map(i128::from) == Some(entry.number()));
        let file = file.map_or_else(|| down_name(&entry.file), str::to_owned);
        context.beside(entry, &file).map(|down| recorded(context, &down, earlier.last())).transpose()
    }

    fn plan(&self, context: &Context, entries: &[MigrationFile], plan: &mut Plan) -> Result<()> {
        let (table, row) = (&context.table, context.history.records.first());
        let current = row.and_then(|row| field(row, "version").parse::<i128>().ok());
        if let Some(current) = current {
            let is_current =
                |file| version_of(file, ".up.").or(version_of(file, ".down.")).map(i128::from) == Some(current);
            if row.is_some_and(|row| is_true(row, "dirty")) {
                return Err(context.refusal(&format!(
                    "the database is dirty at version {current}; fix it in production, run `migrate force`, and take \
                     a new snapshot"
                )));
            } else if !context.listing.is_partial && !context.listing.top().any(is_current) {
                return Err(context.refusal(&format!(
                    "the database is at version {current}, and the folder has no migration for it; the history is \
                     ahead of the folder, so update the checkout"
                )));
            }
        }
        context.create_history(
            plan,
            &format!("CREATE TABLE {table} (version bigint NOT NULL PRIMARY KEY, dirty boolean NOT NULL)"),
        )?;
        for entry in entries.iter().filter(|entry| entry.is_wanted && Some(entry.number()) > current) {
            plan.migrations.push(recorded(context, entry, Some(entry))?);
        }
        Ok(())
    }
}

/// The file, which leaves the database at the version of `reached`.
fn recorded(context: &Context, entry: &MigrationFile, reached: Option<&MigrationFile>) -> Result<Migration> {
    let table = &context.table;
    let record = |dirty: bool| {
        let version = reached.map(|entry| entry.version.as_str()).or(dirty.then_some("-1"));
        let insert =
            version.map(|version| format!("INSERT INTO {table} (version, dirty) VALUES ({version}, {dirty});"));
        context.sql(&format!("BEGIN; DELETE FROM {table}; {} COMMIT", insert.unwrap_or_default()))
    };
    let mut migration = context.sent_whole(entry)?;
    (migration.bookkeeping.before, migration.bookkeeping.after) = (record(true)?, record(false)?);
    Ok(migration)
}
