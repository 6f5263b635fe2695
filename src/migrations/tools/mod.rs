//! One file for each migration tool: its files, its history and its transactions.

pub mod dbmate;
mod diesel;
mod drizzle;
pub mod flyway;
mod golang_migrate;
mod goose;
mod plain;
mod prisma;
mod sqlx;

use anyhow::Result;
use sha2::Digest;

use super::context::Context;
use super::history::Signature;
use super::listing::{Listing, leading_digits};
use super::{Options, Plan, Tool};
use crate::error::bad_input;

pub trait Rules: Sync {
    fn signature(&self) -> Signature;
    /// All its migrations, in its order.
    fn list(&self, listing: &Listing) -> Result<Vec<Entry>>;
    /// Adds those that are pending to the plan, or refuses as the tool would.
    fn plan(&self, context: &Context, entries: &[Entry], plan: &mut Plan) -> Result<()>;
    /// What undoes a migration, which comes after the `earlier` ones. Where a tool has no down migrations, teams keep
    /// one beside the file and run it as the database's client would.
    fn down(&self, context: &Context, entry: &Entry, _earlier: &[Entry]) -> Result<Option<super::Migration>> {
        let file = entry.file.strip_suffix("migration.sql").filter(|folder| folder.ends_with('/'));
        let file = file.map_or_else(|| down_name(&entry.file), |folder| format!("{folder}down.sql"));
        context.beside(entry, &file).map(|down| plain::migration(context, &down)).transpose()
    }

    /// A file that belongs to the tool and is no migration to run, such as a down migration.
    fn is_companion(&self, file: &str) -> bool {
        file.to_lowercase().ends_with("down.sql")
    }
}

pub fn of(tool: Tool) -> &'static dyn Rules {
    match tool {
        Tool::Auto | Tool::Plain => &plain::Plain,
        Tool::Flyway => &flyway::Flyway,
        Tool::GolangMigrate => &golang_migrate::GolangMigrate,
        Tool::Goose => &goose::Goose,
        Tool::Dbmate => &dbmate::Dbmate,
        Tool::Sqlx => &sqlx::Sqlx,
        Tool::Diesel => &diesel::Diesel,
        Tool::Prisma => &prisma::Prisma,
        Tool::Drizzle => &drizzle::Drizzle,
    }
}

#[derive(Clone, Debug)]
pub struct Entry {
    /// What the report calls it.
    pub name: String,
    /// Its path in the listing.
    pub file: String,
    /// As the history has it. Empty for a repeatable migration.
    pub version: String,
    /// False beyond `--to`.
    pub is_wanted: bool,
}

impl Entry {
    fn new(name: &str, file: impl Into<String>, version: impl ToString) -> Self {
        Self { name: name.to_owned(), file: file.into(), version: version.to_string(), is_wanted: true }
    }

    fn number(&self) -> i128 {
        self.version.parse().unwrap_or_default()
    }

    /// By its name or its version, padded or not.
    pub fn is_called(&self, word: &str) -> bool {
        let parts = |text: &str| {
            text.replace('-', "")
                .split(['.', '_'])
                .map(|part| part.trim_start_matches('0').to_owned())
                .collect::<Vec<_>>()
        };
        let number = leading_digits(&self.name);
        [&self.name, &self.version].contains(&&word.to_owned())
            || self.name.strip_prefix(word).is_some_and(|rest| [".sql", ".up.sql"].contains(&rest))
            || (!self.version.is_empty() && parts(word.trim_start_matches('V')) == parts(&self.version))
            || (!number.is_empty() && parts(word) == parts(number) && !self.name.contains('-'))
    }
}

/// A tool's migrations. None is an error, and so are two of one version, which every tool trips over sooner or later.
pub fn list(tool: Tool, listing: &Listing) -> Result<Vec<Entry>> {
    let entries = of(tool).list(listing)?;
    let folder = listing.folder.display();
    if entries.is_empty() {
        let what = if tool == Tool::Plain { ".sql file".to_owned() } else { format!("migration for {tool}") };
        let found = if listing.files.is_empty() {
            String::new()
        } else {
            format!(" (it has {})", crate::text::abridged(&listing.files))
        };
        return Err(bad_input!(
            "{folder} has no {what}{found}; point --migrations at the folder that holds them, or use --command for migrations that are not SQL"
        ));
    }
    let may_repeat = matches!(tool, Tool::Plain | Tool::Flyway | Tool::Drizzle);
    match entries.windows(2).find(|pair| pair[0].version == pair[1].version && !may_repeat) {
        Some([first, second]) => Err(duplicate(tool, first, second)),
        _ => Ok(entries),
    }
}

fn duplicate(tool: Tool, first: &Entry, second: &Entry) -> anyhow::Error {
    bad_input!(
        "{} and {} have the duplicate version {}, which {tool} cannot apply; give one of them another",
        first.file,
        second.file,
        first.version
    )
}

/// Adds the settings that the project's own files give the tool.
pub fn with_project_settings(candidates: &[Tool], listing: &Listing, options: &Options) -> Options {
    if candidates == [Tool::Flyway] { flyway::configured(listing, options) } else { options.clone() }
}

/// `1_a.down.sql`, for `1_a.sql` and `1_a.up.sql`.
fn down_name(file: &str) -> String {
    let stem = file.rsplit_once('.').map_or(file, |(stem, _)| stem);
    let stem = stem.rsplit_once('.').filter(|(_, up)| up.eq_ignore_ascii_case("up")).map_or(stem, |(stem, _)| stem);
    format!("{stem}.down.sql")
}

fn not_sql(file: &str) -> anyhow::Error {
    bad_input!(
        "{file} is pending and is a program, not SQL, so the gate cannot replay it; run the tool itself with --command"
    )
}

fn hex_digest<D: Digest>(bytes: &[u8]) -> String {
    crate::text::hex(&D::digest(bytes))
}
