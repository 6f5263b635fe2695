//! Prisma: `NAME/migration.sql`. Before 7.4 a file is sent whole; from 7.4, on PostgreSQL, statement by statement.

use anyhow::Result;
use sha2::Sha256;
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::Parser;

use crate::migrations::context::Context;
use crate::migrations::history::{Signature, field};
use crate::migrations::listing::{Listing, MigrationFile};
use crate::migrations::plan::{Migration, Plan};
use crate::migrations::rules::{ToolRules, hex_digest};
use crate::migrations::settings::Setting;
use crate::model::{Family, Version};
use crate::sql::operation::ObjectKind;
use crate::sql::{Effect, Operation, Statement};
use crate::support::text;

pub struct Prisma;

impl ToolRules for Prisma {
    fn signature(&self) -> Signature {
        Signature { names: &["_prisma_migrations"], has: &["migration_name", "finished_at"], ..Signature::NONE }
    }

    fn list(&self, listing: &Listing) -> Result<Vec<MigrationFile>> {
        Ok(folders(listing))
    }

    fn settings(&self) -> &'static [Setting] {
        const SETTINGS: &[Setting] = &[Setting::Version];
        SETTINGS
    }

    fn plan(&self, context: &Context, entries: &[MigrationFile], plan: &mut Plan) -> Result<()> {
        let live: Vec<_> =
            context.history.records.iter().filter(|record| !record.contains_key("rolled_back_at")).collect();
        if let Some(failed) = live.iter().find(|record| !record.contains_key("finished_at")) {
            let name = field(failed, "migration_name");
            return Err(context.refusal(&format!(
                "{name} failed and is unfinished (P3009), so the history is dirty; run `prisma migrate resolve` in \
                 production, and take a new snapshot"
            )));
        }
        let (dialect, table) = (context.dialect, &context.table);
        let (time, now, count, options) = match dialect.family() {
            Family::Postgres => ("timestamptz", "now()", "integer", ""),
            Family::Mysql => (
                "datetime(3)",
                "CURRENT_TIMESTAMP(3)",
                "integer unsigned",
                "DEFAULT CHARACTER SET utf8mb4 COLLATE utf8mb4_unicode_ci",
            ),
        };
        let columns = format!(
            r"id varchar(36) PRIMARY KEY NOT NULL, checksum varchar(64) NOT NULL, finished_at {time},
            migration_name varchar(255) NOT NULL, logs text, rolled_back_at {time},
            started_at {time} NOT NULL DEFAULT {now}, applied_steps_count {count} NOT NULL DEFAULT 0"
        );
        context.create_history(plan, &format!("CREATE TABLE {table} ({columns}) {options}"))?;

        let version = installed_version(context);
        if version.is_none() && dialect.family() == Family::Postgres {
            plan.notes.push(
                "Prisma's version is unknown, so each file is sent whole, as before 7.4, unless only 7.4 could run it; \
                 set it with `migrations: { settings: { version: 7.4 } }`"
                    .into(),
            );
        }
        for entry in entries
            .iter()
            .filter(|entry| entry.is_wanted && live.iter().all(|record| field(record, "migration_name") != entry.name))
        {
            let mut migration = context.sent_whole(entry)?;
            if dialect.family() == Family::Postgres
                && migration.statements.len() > 1
                && tries_to_split(version, &migration)
            {
                match parser_error(&context.listing.text(&entry.file)?, &migration) {
                    Some(why) => plan.notes.push(format!(
                        "{} is sent whole, as one transaction, since Prisma's parser cannot read {why}",
                        entry.name
                    )),
                    None => migration.statements.iter_mut().for_each(|statement| statement.joined = false),
                }
            }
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
pub fn folders(listing: &Listing) -> Vec<MigrationFile> {
    let mut entries: Vec<_> = listing
        .folders_with("migration.sql")
        .map(|folder| MigrationFile::new(folder, format!("{folder}/migration.sql"), folder))
        .collect();
    entries.sort_by_cached_key(|entry| entry.name.to_lowercase().replace('_', "\u{1}"));
    entries
}

const FIRST_TO_SPLIT: Version = Version { major: 7, minor: Some(4) };

/// Where the version is unknown, a file that only 7.4 can run is taken to be for it.
fn tries_to_split(version: Option<Version>, migration: &Migration) -> bool {
    match version {
        Some(version) => version >= FIRST_TO_SPLIT,
        None => migration.statements.iter().any(|statement| statement.effect == Effect::StandsAlone),
    }
}

/// What stops `sqlparser`, which Prisma splits a file with. Prisma's release of it is older than ours, so what that one
/// is known to lack counts too.
fn parser_error(script: &str, migration: &Migration) -> Option<String> {
    let is_lacking = |statement: &&Statement| match statement.operation() {
        Operation::Drop(drop) => drop.is_concurrent,
        Operation::Alter(alter) => alter.kind == ObjectKind::Sequence,
        operation => *operation == Operation::Block,
    };
    let parses = |sql: &str| Parser::parse_sql(&PostgreSqlDialect {}, sql).is_ok();
    let find = || {
        let statements = &migration.statements;
        let culprit = match statements.iter().find(is_lacking) {
            None if parses(script) => return None,
            None => statements.iter().find(|statement| !parses(&statement.sql)),
            lacking => lacking,
        };
        Some(culprit.map_or("it".into(), |statement| format!("line {}", statement.line)))
    };
    // The syntax tree is dropped recursively, and a generated `a OR b OR ...` is as deep as it is long.
    let stack = (8 << 20) + script.len().saturating_mul(200).min(1 << 30);
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(stack).spawn_scoped(scope, find);
        thread.ok().and_then(|thread| thread.join().ok()).unwrap_or_else(|| Some("it".into()))
    })
}

fn installed_version(context: &Context) -> Option<Version> {
    let texts = |names| context.listing.nearby(names).filter_map(|file| text::read(&file, 64 << 20).ok());
    let in_json = |names, pointers: &[&str]| {
        texts(names).find_map(|text| {
            let json: serde_json::Value = serde_json::from_str(&text).ok()?;
            pointers.iter().find_map(|pointer| version_in_range(json.pointer(pointer)?.as_str()?))
        })
    };
    let given = context.setting("version").and_then(Version::parse);
    given
        .or_else(|| in_json(&["node_modules/prisma/package.json"][..], &["/version"]))
        .or_else(|| in_json(&["package-lock.json"], &["/packages/node_modules~1prisma/version"]))
        .or_else(|| texts(&["pnpm-lock.yaml", "yarn.lock", "bun.lock"]).find_map(|text| locked_version(&text)))
        .or_else(|| in_json(&["package.json"], &["/devDependencies/prisma", "/dependencies/prisma"]))
}

/// None for a range such as `^7.0.0`, which has releases on both sides of 7.4.
fn version_in_range(range: &str) -> Option<Version> {
    let lowest = Version::parse(range.trim_start_matches(['^', '~', '>', '=', ' ']))?;
    let is_open = range.starts_with('>') || (lowest.major == 7 && (range.starts_with('^') || lowest.minor.is_none()));
    (lowest >= FIRST_TO_SPLIT || !is_open).then_some(lowest)
}

/// pnpm writes `prisma@7.4.0:`, bun `"prisma": ["prisma@7.4.0"`, and yarn `prisma@^7.0.0:` with a line `version` below.
fn locked_version(lock_file: &str) -> Option<Version> {
    let mut lines = lock_file.lines().map(|line| line.trim_start_matches([' ', '"', '\'', '/']));
    let entry = lines.find(|line| line.starts_with("prisma@") || line.starts_with("prisma\": [\"prisma@"))?;
    let version = lines.next().and_then(|line| line.strip_prefix("version")).or(entry.split('@').nth(1))?;
    Version::parse(version.trim_start_matches([':', ' ', '"']))
}
