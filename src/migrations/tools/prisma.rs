//! Prisma: `NAME/migration.sql`. Before 7.4 a file is sent whole; from 7.4, on PostgreSQL, statement by statement.

use anyhow::Result;
use sha2::Sha256;

use super::{Context, Entry, Listing, Plan, Rules, Signature, hex_digest};
use crate::engine::Effect;
use crate::migrations::Migration;
use crate::migrations::history::field;
use crate::server::Version;

pub struct Prisma;

impl Rules for Prisma {
    fn signature(&self) -> Signature {
        Signature { names: &["_prisma_migrations"], schema: None, has: &["migration_name", "finished_at"], lacks: &[] }
    }

    fn list(&self, listing: &Listing) -> Result<Vec<Entry>> {
        Ok(folders(listing))
    }

    fn plan(&self, context: &Context, entries: &[Entry], plan: &mut Plan) -> Result<()> {
        let live: Vec<_> =
            context.history.records.iter().filter(|record| !record.contains_key("rolled_back_at")).collect();
        if let Some(failed) = live.iter().find(|record| !record.contains_key("finished_at")) {
            let name = field(failed, "migration_name");
            return Err(context.refusal(&format!("{name} failed and is unfinished (P3009), so the history is dirty; run `prisma migrate resolve` in production, and take a new snapshot")));
        }
        let (dialect, table) = (context.dialect, &context.table);
        let (time, now, count, options) = dialect.either(
            ("timestamptz", "now()", "integer", ""),
            (
                "datetime(3)",
                "CURRENT_TIMESTAMP(3)",
                "integer unsigned",
                "DEFAULT CHARACTER SET utf8mb4 COLLATE utf8mb4_unicode_ci",
            ),
        );
        let columns = format!(
            "id varchar(36) PRIMARY KEY NOT NULL, checksum varchar(64) NOT NULL, finished_at {time}, migration_name varchar(255) NOT NULL, logs text, \
             rolled_back_at {time}, started_at {time} NOT NULL DEFAULT {now}, applied_steps_count {count} NOT NULL DEFAULT 0"
        );
        context.create_history(plan, &format!("CREATE TABLE {table} ({columns}) {options}"))?;

        let version = installed_version(context);
        if version.is_none() && dialect.either(true, false) {
            plan.notes.push("Prisma's version is unknown, so each file is one transaction, as before 7.4; set `migrations: { settings: { version: 7.4 } }` for a later one".into());
        }
        for entry in entries
            .iter()
            .filter(|entry| entry.is_wanted && live.iter().all(|record| field(record, "migration_name") != entry.name))
        {
            let mut migration = as_sent_by(version, context.sent_whole(entry)?);
            let random = |digits: usize| (0..digits).map(|_| fastrand::digit(16)).collect::<String>();
            let id = format!("{}-{}-4{}-8{}-{}", random(8), random(4), random(3), random(3), random(12));
            let checksum = hex_digest::<Sha256>(&context.listing.bytes(&entry.file)?);
            migration.bookkeeping.before = context.sql(&format!(
                "INSERT INTO {table} (id, checksum, migration_name) VALUES ('{id}', '{checksum}', {})",
                dialect.text(&entry.name)
            ))?;
            migration.bookkeeping.after = context
                .sql(&format!("UPDATE {table} SET applied_steps_count = 1, finished_at = {now} WHERE id = '{id}'"))?;
            plan.migrations.push(migration);
        }
        Ok(())
    }
}

/// In JavaScript's order for text: punctuation, digits, letters, whatever their case.
pub fn folders(listing: &Listing) -> Vec<Entry> {
    let mut entries: Vec<_> = listing
        .folders_with("migration.sql")
        .map(|folder| Entry::new(folder, format!("{folder}/migration.sql"), folder))
        .collect();
    entries.sort_by_cached_key(|entry| entry.name.to_lowercase().replace('_', "\u{1}"));
    entries
}

/// From 7.4, a file that Prisma's own parser cannot read is still sent whole. Where the version is unknown, a file that
/// only 7.4 can run is taken to be for it.
fn as_sent_by(version: Option<Version>, mut migration: Migration) -> Migration {
    let defeats_the_parser = migration.statements.iter().any(|it| {
        it.keywords == "DO" || it.keywords.starts_with("DO ") || it.keywords.starts_with("DROP INDEX CONCURRENTLY")
    });
    let splits = match version {
        Some(version) => version >= Version { major: 7, minor: Some(4) },
        None => migration.statements.iter().any(|statement| statement.effect == Effect::StandsAlone),
    };
    if splits && !defeats_the_parser {
        migration.statements.iter_mut().for_each(|statement| statement.joined = false);
    }
    migration
}

fn installed_version(context: &Context) -> Option<Version> {
    let read = |file, pointers: &[&str]| {
        let json: serde_json::Value = serde_json::from_str(&std::fs::read_to_string(file).ok()?).ok()?;
        pointers.iter().find_map(|pointer| {
            Version::parse(json.pointer(pointer)?.as_str()?.trim_start_matches(['^', '~', '>', '=']))
        })
    };
    let sources: [(&[&str], &[&str]); 3] = [
        (&["node_modules/prisma/package.json"], &["/version"]),
        (&["package-lock.json"], &["/packages/node_modules~1prisma/version"]),
        (&["package.json"], &["/devDependencies/prisma", "/dependencies/prisma"]),
    ];
    let in_project = || {
        sources.iter().find_map(|(names, pointers)| context.listing.nearby(names).find_map(|file| read(file, pointers)))
    };
    context.setting("version").and_then(Version::parse).or_else(in_project)
}
