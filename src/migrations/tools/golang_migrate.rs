//! golang-migrate: `1_name.up.sql`, sent whole, between two writes of its one history row.

use anyhow::Result;

use super::{Context, Entry, Listing, Plan, Rules, Signature};
use crate::migrations::history::{field, is_true};

pub struct GolangMigrate;

fn version_of(file: &str, direction: &str) -> Option<u64> {
    let (version, rest) = file.split_once('_')?;
    version.parse().ok().filter(|_| rest.contains(direction))
}

impl Rules for GolangMigrate {
    fn signature(&self) -> Signature {
        Signature { names: &["schema_migrations"], schema: None, has: &["version", "dirty"], lacks: &[] }
    }

    fn list(&self, listing: &Listing) -> Result<Vec<Entry>> {
        let mut entries: Vec<_> =
            listing.top().filter_map(|file| Some(Entry::new(file, file, version_of(file, ".up.")?))).collect();
        entries.sort_by_key(Entry::number);
        Ok(entries)
    }

    fn plan(&self, context: &Context, entries: &[Entry], plan: &mut Plan) -> Result<()> {
        let (table, row) = (&context.table, context.history.records.first());
        let current = row.and_then(|row| field(row, "version").parse::<i128>().ok());
        if let Some(current) = current {
            let is_current =
                |file| version_of(file, ".up.").or(version_of(file, ".down.")).map(i128::from) == Some(current);
            if row.is_some_and(|row| is_true(row, "dirty")) {
                return Err(context.refusal(&format!("the database is dirty at version {current}; mend it in production, run `migrate force`, and take a new snapshot")));
            } else if !context.listing.is_one_file && !context.listing.top().any(is_current) {
                return Err(context.refusal(&format!("the database is at version {current}, and the folder has no migration for it; the history is ahead of the folder, so update the checkout")));
            }
        }
        context.create_history(
            plan,
            &format!("CREATE TABLE {table} (version bigint NOT NULL PRIMARY KEY, dirty boolean NOT NULL)"),
        )?;
        for entry in entries.iter().filter(|entry| entry.is_wanted && Some(entry.number()) > current) {
            let record = |dirty: bool| {
                context.sql(&format!(
                    "BEGIN; DELETE FROM {table}; INSERT INTO {table} (version, dirty) VALUES ({}, {dirty}); COMMIT",
                    entry.version
                ))
            };
            let mut migration = context.sent_whole(entry)?;
            (migration.bookkeeping.before, migration.bookkeeping.after) = (record(true)?, record(false)?);
            plan.migrations.push(migration);
        }
        Ok(())
    }
}
