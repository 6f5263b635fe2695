//! sqlx: `1_name.sql` or `1_name.up.sql`, sent whole, in a transaction, with a checksum of each.

use anyhow::Result;
use sha2::Sha384;

use crate::migrations::context::Context;
use crate::migrations::history::{Signature, field, is_true};
use crate::migrations::listing::{Listing, MigrationFile};
use crate::migrations::plan::{Migration, Plan, Wrapping};
use crate::migrations::rules::{ToolRules, down_name, hex_digest};
use crate::migrations::settings::Setting;
use crate::model::Family;
use crate::support::error::bad_input;

pub struct Sqlx;

impl ToolRules for Sqlx {
    fn signature(&self) -> Signature {
        Signature { names: &["_sqlx_migrations"], has: &["version", "checksum", "success"], ..Signature::NONE }
    }

    fn list(&self, listing: &Listing) -> Result<Vec<MigrationFile>> {
        let mut entries = Vec::new();
        for (file, (version, _)) in listing
            .top()
            .filter(|file| file.ends_with(".sql") && !file.ends_with(".down.sql"))
            .filter_map(|file| Some((file, file.split_once('_')?)))
        {
            let refusal = |_| {
                bad_input!(
                    "sqlx would refuse {}: its name does not begin with a version; rename or move it",
                    listing.path(file).display()
                )
            };
            entries.push(MigrationFile::new(file, file, version.parse::<i64>().map_err(refusal)?));
        }
        entries.sort_by_key(MigrationFile::number);
        Ok(entries)
    }

    fn down(&self, context: &Context, entry: &MigrationFile, _: &[MigrationFile]) -> Result<Option<Migration>> {
        let Some(entry) = context.beside(entry, &down_name(&entry.file)) else { return Ok(None) };
        let mut down = wrapped(context, &entry)?;
        down.bookkeeping.last =
            context.sql(&format!("DELETE FROM {} WHERE version = {}", context.table, entry.version))?;
        Ok(Some(down))
    }

    fn settings(&self) -> &'static [Setting] {
        const SETTINGS: &[Setting] = &[Setting::Switch("ignore-missing")];
        SETTINGS
    }

    fn plan(&self, context: &Context, entries: &[MigrationFile], plan: &mut Plan) -> Result<()> {
        let (dialect, records) = (context.dialect, &context.history.records);
        for record in records {
            let version = field(record, "version");
            if !is_true(record, "success") {
                return Err(context.refusal(&format!(
                    "migration {version} is only partly applied, so the history is dirty; fix it in production, \
                     remove its row, and take a new snapshot"
                )));
            }
            match entries.iter().find(|entry| entry.version == version) {
                Some(entry) if format!("\\x{}", checksum(context, entry)?) != field(record, "checksum") => {
                    return Err(context.refusal(&format!(
                        "{} was changed after it was applied, so its checksum differs; put it back, and make the \
                         change in a new migration",
                        entry.file
                    )));
                }
                None if !context.listing.is_partial && !context.is_on("ignore-missing") => {
                    return Err(context.refusal(&format!(
                        "migration {version} was applied and is missing from the folder; the history is ahead of the \
                         folder, so update the checkout"
                    )));
                }
                _ => {}
            }
        }
        let (time, bytes) = match dialect.family() {
            Family::Postgres => ("timestamptz NOT NULL DEFAULT now()", "bytea"),
            Family::Mysql => ("timestamp NOT NULL DEFAULT CURRENT_TIMESTAMP", "blob"),
        };
        let columns = format!(
            r"version bigint PRIMARY KEY, description text NOT NULL, installed_on {time}, success boolean NOT NULL,
            checksum {bytes} NOT NULL, execution_time bigint NOT NULL"
        );
        context.create_history(plan, &format!("CREATE TABLE {} ({columns})", context.table))?;
        let mysql_session =
            "SET sql_mode = CONCAT(@@sql_mode, ',PIPES_AS_CONCAT,NO_ENGINE_SUBSTITUTION'), time_zone = '+00:00'";
        plan.session.extend(context.sql(match dialect.family() {
            Family::Postgres => "SET TimeZone = 'UTC'",
            Family::Mysql => mysql_session,
        })?);
        for entry in entries
            .iter()
            .filter(|entry| entry.is_wanted && records.iter().all(|record| field(record, "version") != entry.version))
        {
            plan.migrations.push(migration(context, entry)?);
        }
        Ok(())
    }
}

fn checksum(context: &Context, entry: &MigrationFile) -> Result<String> {
    Ok(hex_digest::<Sha384>(&context.listing.bytes(&entry.file)?))
}

/// On MySQL the row is written first, as a failure, since a schema change commits.
fn migration(context: &Context, entry: &MigrationFile) -> Result<Migration> {
    let (dialect, table, version) = (context.dialect, &context.table, &entry.version);
    let description = entry
        .file
        .split_once('_')
        .unwrap_or_default()
        .1
        .trim_end_matches(".sql")
        .trim_end_matches(".up")
        .replace('_', " ");
    let values = format!(
        "{version}, {}, {}, {}, 0",
        dialect.text(&description),
        dialect.family() == Family::Postgres,
        dialect.bytes(&checksum(context, entry)?)
    );
    let insert =
        format!("INSERT INTO {table} (version, description, success, checksum, execution_time) VALUES ({values})");
    let update = format!("UPDATE {table} SET success = true WHERE version = {version}");
    let (first, last) = match dialect.family() {
        Family::Postgres => ("", &insert),
        Family::Mysql => (insert.as_str(), &update),
    };
    let mut migration = wrapped(context, entry)?;
    (migration.bookkeeping.first, migration.bookkeeping.last) = (context.sql(first)?, context.sql(last)?);
    Ok(migration)
}

fn wrapped(context: &Context, entry: &MigrationFile) -> Result<Migration> {
    let opts_out = context.dialect.family() == Family::Postgres
        && context.listing.bytes(&entry.file)?.starts_with(b"-- no-transaction");
    Ok(Migration {
        wrapping: if opts_out { Wrapping::None } else { Wrapping::Transaction },
        ..context.sent_whole(entry)?
    })
}
