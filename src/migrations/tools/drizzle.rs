//! Drizzle: the files of `meta/_journal.json`, or from 1.0 `TIME_name/migration.sql`. All in one transaction.

use std::time::UNIX_EPOCH;

use anyhow::Result;
use serde::Deserialize;
use sha2::Sha256;

use super::prisma;
use crate::engine::Record;
use crate::migrations::context::Context;
use crate::migrations::history::{Signature, field};
use crate::migrations::listing::{Listing, MigrationFile};
use crate::migrations::plan::{Migration, Plan, Wrapping};
use crate::migrations::rules::{ToolRules, hex_digest};
use crate::model::Family;
use crate::sql::Reader;
use crate::support::error::bad_input;

const JOURNAL: &str = "meta/_journal.json";

pub struct Drizzle;

#[derive(Deserialize)]
struct Journal {
    entries: Vec<JournalEntry>,
}

#[derive(Deserialize)]
struct JournalEntry {
    tag: String,
    when: i64,
}

impl ToolRules for Drizzle {
    fn signature(&self) -> Signature {
        Signature {
            names: &["__drizzle_migrations"],
            schema: Some("drizzle"),
            has: &["hash", "created_at"],
            ..Signature::NONE
        }
    }

    /// The version is the time in milliseconds.
    fn list(&self, listing: &Listing) -> Result<Vec<MigrationFile>> {
        let in_folder = |file: &str| listing.path(file).display().to_string();
        if !listing.has(JOURNAL) {
            let timed = |entry: MigrationFile| match time_of(&entry.name) {
                Some(time) => Ok(MigrationFile { version: time.to_string(), ..entry }),
                None => Err(bad_input!(
                    "{} does not begin with a time like 20260102150405, as Drizzle's folders do",
                    in_folder(&entry.name)
                )),
            };
            return prisma::folders(listing).into_iter().map(timed).collect();
        }
        let journal: Journal = serde_json::from_str(&listing.text(JOURNAL)?)
            .map_err(|error| bad_input!("{}: {error}; is a merge conflict left in it?", in_folder(JOURNAL)))?;
        let entry = |JournalEntry { tag, when }| match format!("{tag}.sql") {
            file if listing.has(&file) => Ok(MigrationFile::new(&file, &file, when)),
            file => Err(bad_input!("{} lists {file}, which is not in the folder; put it back", in_folder(JOURNAL))),
        };
        journal.entries.into_iter().map(entry).collect()
    }

    fn plan(&self, context: &Context, entries: &[MigrationFile], plan: &mut Plan) -> Result<()> {
        let (dialect, table, history) = (context.dialect, &context.table, &context.history);
        let by_name = !context.listing.has(JOURNAL);
        let schema = match dialect.family() {
            Family::Postgres => format!("CREATE SCHEMA IF NOT EXISTS {};", dialect.name(&history.table.schema)),
            Family::Mysql => String::new(),
        };
        context.create_history(
            plan,
            &format!("{schema} CREATE TABLE {table} (id serial PRIMARY KEY, hash text NOT NULL, created_at bigint)"),
        )?;
        if by_name && !history.columns.iter().any(|column| column == "name") {
            let time = match dialect.family() {
                Family::Postgres => "timestamptz DEFAULT now()",
                Family::Mysql => "timestamp DEFAULT CURRENT_TIMESTAMP",
            };
            plan.setup.extend(
                context.sql(&format!("ALTER TABLE {table} ADD COLUMN name text, ADD COLUMN applied_at {time}"))?,
            );
        }

        let time = |record: &Record| field(record, "created_at").parse::<i128>().ok();
        let newest = history.records.iter().filter_map(time).max();
        for entry in entries.iter().filter(|entry| entry.is_wanted) {
            let hash = hex_digest::<Sha256>(&context.listing.bytes(&entry.file)?);
            let is_its_row = |record: &Record| match record.get("name") {
                Some(name) => *name == entry.name,
                None => {
                    field(record, "hash") == hash || time(record).map(|time| time / 1000) == Some(entry.number() / 1000)
                }
            };
            let is_recorded = history.records.iter().any(is_its_row);
            if !by_name && Some(entry.number()) <= newest && !is_recorded {
                plan.skipped.push(format!(
                    "{} (older than the newest applied migration, so Drizzle never runs it)",
                    entry.file
                ));
            } else if if by_name { !is_recorded } else { Some(entry.number()) > newest } {
                let (column, name) =
                    if by_name { (", name", format!(", {}", dialect.text(&entry.name))) } else { ("", String::new()) };
                let mut migration = migration(context, entry)?;
                migration.bookkeeping.last = context.sql(&format!(
                    "INSERT INTO {table} (hash, created_at{column}) VALUES ('{hash}', {}{name})",
                    entry.version
                ))?;
                plan.migrations.push(migration);
            }
        }
        Ok(())
    }
}

fn migration(context: &Context, entry: &MigrationFile) -> Result<Migration> {
    let (mut statements, mut line) = (Vec::new(), 1);
    for chunk in context.listing.text(&entry.file)?.split("--> statement-breakpoint") {
        statements.extend(context.split(&entry.file, chunk, line, Reader::Server)?);
        line += chunk.matches('\n').count();
    }
    Ok(Migration { wrapping: Wrapping::Shared, ..context.migration(entry, statements) })
}

fn time_of(name: &str) -> Option<u128> {
    let part = |from, to| name.get(from..to);
    let text = format!(
        "{}-{}-{}T{}:{}:{}Z",
        part(0, 4)?,
        part(4, 6)?,
        part(6, 8)?,
        part(8, 10)?,
        part(10, 12)?,
        part(12, 14)?
    );
    Some(humantime::parse_rfc3339(&text).ok()?.duration_since(UNIX_EPOCH).ok()?.as_millis())
}
