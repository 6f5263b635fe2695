//! Flyway: `V1_2__name.sql`, `R__name.sql` and `B1__name.sql`, split into statements, each file in a transaction.

mod lock;
mod name;
mod script;

use anyhow::Result;

use self::name::{Kind, Name, Version};
use crate::engine::Record;
use crate::migrations::context::Context;
use crate::migrations::history::{Signature, field, is_true};
use crate::migrations::listing::{Listing, MigrationFile, base_name, is_sql};
use crate::migrations::options::{Options, Tool};
use crate::migrations::plan::{Migration, Plan, Wrapping};
use crate::migrations::rules::{ToolRules, duplicate, not_sql};
use crate::migrations::settings::Setting;
use crate::model::Family;

pub struct Flyway;

pub fn owns(name: &str) -> bool {
    is_sql(name) && name.contains("__") && Name::parse(name).is_some()
}

/// A project keeps `src/main/resources/db/migration` for SQL, and `src/main/java/db/migration` for programs.
fn programs_beside(listing: &Listing) -> Vec<String> {
    let folder = std::path::absolute(&listing.folder).unwrap_or_default().to_string_lossy().into_owned();
    let Some((sources, package)) = folder.rsplit_once("/resources/").filter(|_| !listing.is_partial) else {
        return Vec::new();
    };
    let twins = ["java", "kotlin"].map(|language| format!("{sources}/{language}/{package}"));
    let files = |twin: &String| {
        Listing::read(twin.as_ref())
            .map(|listing| listing.files)
            .unwrap_or_default()
            .into_iter()
            .map(|file| format!("{twin}/{file}"))
            .collect::<Vec<_>>()
    };
    twins.iter().flat_map(files).filter(|file| !is_sql(file)).collect()
}

fn name_of(entry: &MigrationFile) -> Name {
    Name::parse(&entry.name).unwrap_or_default()
}

impl ToolRules for Flyway {
    fn signature(&self) -> Signature {
        Signature {
            names: &["flyway_schema_history", "schema_version"],
            has: &["installed_rank", "checksum", "success"],
            ..Signature::NONE
        }
    }

    fn list(&self, listing: &Listing) -> Result<Vec<MigrationFile>> {
        let programs = programs_beside(listing);
        let mut named: Vec<_> = listing
            .files
            .iter()
            .chain(&programs)
            .filter_map(|file| Some((Name::parse(base_name(file))?, file)))
            .filter(|(name, _)| name.kind != Kind::Undo)
            .collect();
        named.sort_by_cached_key(|(name, _)| name.order());
        let entries: Vec<_> =
            named.iter().map(|(name, file)| MigrationFile::new(base_name(file), *file, &name.version)).collect();
        match named.windows(2).position(|pair| pair[0].0.order() == pair[1].0.order()) {
            Some(at) => Err(duplicate(Tool::Flyway, &entries[at], &entries[at + 1])),
            None => Ok(entries),
        }
    }

    fn with_project_settings(&self, listing: &Listing, options: Options) -> Options {
        script::configured(listing, options)
    }

    fn is_companion(&self, file: &str) -> bool {
        let name = base_name(file);
        name.ends_with(".conf")
            || script::is_callback(name, "beforeEachMigrate")
            || script::is_callback(name, "afterEachMigrate")
            || Name::parse(name).is_some()
    }

    fn down(&self, context: &Context, entry: &MigrationFile, _: &[MigrationFile]) -> Result<Option<Migration>> {
        let undoes_it = |file: &&String| {
            Name::parse(base_name(file)).is_some_and(|name| {
                name.kind == Kind::Undo && Version::parse(&name.version) == Version::parse(&entry.version)
            })
        };
        let Some(file) = context.listing.files.iter().filter(|file| is_sql(file)).find(undoes_it) else {
            return Ok(None);
        };
        script::migration(context, &MigrationFile::new(base_name(file), file, &entry.version)).map(Some)
    }

    fn settings(&self) -> &'static [Setting] {
        const SETTINGS: &[Setting] = &[
            Setting::Switch("outOfOrder"),
            Setting::Switch("mixed"),
            Setting::Switch("group"),
            Setting::Switch("executeInTransaction"),
            Setting::Switch("placeholderReplacement"),
            Setting::Switch("validateOnMigrate"),
            Setting::Switch(lock::SETTING),
            Setting::Text("placeholderPrefix"),
            Setting::Text("placeholderSuffix"),
            Setting::Text("ignoreMigrationPatterns"),
            Setting::Version,
            Setting::Placeholders,
        ];
        SETTINGS
    }

    fn plan(&self, context: &Context, entries: &[MigrationFile], plan: &mut Plan) -> Result<()> {
        let (dialect, table) = (context.dialect, &context.table);
        let named = |suffix: &str| dialect.name(&format!("{}_{suffix}", context.history.table.table));
        let create = format!(
            r"CREATE TABLE {table} (
                installed_rank int NOT NULL, version varchar(50), description varchar(200) NOT NULL,
                type varchar(20) NOT NULL, script varchar(1000) NOT NULL, checksum integer,
                installed_by varchar(100) NOT NULL, installed_on timestamp NOT NULL DEFAULT now(),
                execution_time integer NOT NULL, success boolean NOT NULL, CONSTRAINT {} PRIMARY KEY (installed_rank));
            CREATE INDEX {} ON {table} (success)",
            named("pk"),
            named("s_idx")
        );
        context.create_history(plan, &create)?;

        let applied = Applied::read(&context.history.records);
        applied.validate(context, entries, plan)?;
        let last_rank =
            context.history.values("installed_rank").filter_map(|rank| rank.parse::<i64>().ok()).max().unwrap_or(0);
        for (rank, entry) in (last_rank + 1..).zip(applied.pending(context, entries)?) {
            if !is_sql(&entry.file) {
                return Err(not_sql(&entry.file));
            }
            let name = name_of(entry);
            let version = if name.kind == Kind::Repeatable { "NULL".to_owned() } else { dialect.text(&name.version) };
            let kind = if name.kind == Kind::Baseline { "SQL_BASELINE" } else { "SQL" };
            let (description, script, checksum) = (
                dialect.text(&name.description),
                dialect.text(&entry.file),
                script::checksum(context, entry, name.kind == Kind::Repeatable)?,
            );
            let user = match dialect.family() {
                Family::Postgres => "session_user",
                Family::Mysql => "SUBSTRING_INDEX(USER(), '@', 1)",
            };
            let mut migration = script::migration(context, entry)?;
            migration.bookkeeping.last.extend(context.sql(&format!(
                r"{} INSERT INTO {table} (
                    installed_rank, version, description, type, script, checksum, installed_by, execution_time, success)
                VALUES ({rank}, {version}, {description}, '{kind}', {script}, {checksum}, {user}, 0, true)",
                match dialect.family() {
                    Family::Postgres => "RESET ROLE;",
                    Family::Mysql => "",
                }
            ))?);
            plan.migrations.push(migration);
        }
        if context.is_on("group") && plan.migrations.iter().all(|migration| migration.wrapping == Wrapping::Transaction)
        {
            plan.migrations.iter_mut().for_each(|migration| migration.wrapping = Wrapping::Shared);
        }
        lock::add_to(context, plan);
        Ok(())
    }
}

/// The history's rows that still count, the oldest first.
struct Applied<'a> {
    rows: Vec<&'a Record>,
    /// Versions up to this are not looked at.
    baseline: Option<Version>,
}

fn version_of(row: &Record) -> Option<Version> {
    Version::parse(row.get("version")?)
}

fn is_row_of(row: &Record, name: &Name) -> bool {
    version_of(row) == Version::parse(&name.version)
        && (name.kind != Kind::Repeatable || field(row, "description") == name.description)
}

impl<'a> Applied<'a> {
    fn read(records: &'a [Record]) -> Self {
        let mut all: Vec<_> = records.iter().collect();
        all.sort_by_key(|row| field(row, "installed_rank").parse::<i64>().ok());
        let mut rows: Vec<&Record> = Vec::new();
        for row in all {
            let is_same = |other: &Record| {
                version_of(other) == version_of(row)
                    && (row.contains_key("version") || field(other, "description") == field(row, "description"))
            };
            match field(row, "type") {
                "SCHEMA" => {}
                kind if kind == "DELETE" || kind.starts_with("UNDO") => rows.retain(|other| !is_same(other)),
                _ => rows.push(row),
            }
        }
        let baseline =
            rows.iter().filter(|row| field(row, "type").ends_with("BASELINE")).filter_map(|row| version_of(row)).max();
        Self { rows, baseline }
    }

    fn validate(&self, context: &Context, entries: &[MigrationFile], plan: &mut Plan) -> Result<()> {
        let names: Vec<_> = entries.iter().map(name_of).collect();
        let newest_file = names.iter().filter_map(|name| Version::parse(&name.version)).max();
        let validates = context.setting("validateOnMigrate") != Some("false");
        for row in &self.rows {
            let (script, version) = (field(row, "script"), version_of(row));
            let found =
                entries.iter().zip(&names).find(|(_, name)| name.kind != Kind::Baseline && is_row_of(row, name));
            let problem = match found {
                _ if !is_true(row, "success") => format!(
                    "{script} failed, so the history is dirty; fix it in production, run `flyway repair`, and take \
                     a new snapshot"
                ),
                _ if !validates || field(row, "type") != "SQL" || (version.is_some() && version <= self.baseline) => {
                    continue;
                }
                None if version > newest_file => {
                    plan.notes.push(format!(
                        "the history is ahead of the folder: {script} is applied and is not there, which \
                         Flyway lets pass"
                    ));
                    continue;
                }
                None if context.listing.is_partial
                    || context
                        .setting("ignoreMigrationPatterns")
                        .is_some_and(|patterns| patterns.contains(":missing")) =>
                {
                    continue;
                }
                None => {
                    format!("{script} was applied and is missing from the folder; put it back, or run `flyway repair`")
                }
                Some((_, name)) if name.kind == Kind::Repeatable => continue,
                Some((entry, _)) if field(row, "checksum") != script::checksum(context, entry, false)?.to_string() => {
                    format!(
                        "{} was changed after it was applied, so its checksum differs; put it back, and make the \
                         change in a new migration",
                        entry.file
                    )
                }
                Some((entry, name)) if field(row, "description") != name.description => {
                    format!("{} was applied as {script}; give it its old name, or run `flyway repair`", entry.file)
                }
                Some(_) => continue,
            };
            return Err(context.refusal(&problem));
        }
        Ok(())
    }

    fn pending<'e>(&self, context: &Context, entries: &'e [MigrationFile]) -> Result<Vec<&'e MigrationFile>> {
        let current = self.rows.iter().filter_map(|row| version_of(row)).max();
        let wanted = || entries.iter().filter(|entry| entry.is_wanted);
        // A new database starts from the newest baseline file.
        let start = wanted().rfind(|entry| current.is_none() && name_of(entry).kind == Kind::Baseline);
        let baseline = start.and_then(|entry| Version::parse(&entry.version)).or(self.baseline.clone());
        let mut pending = Vec::from_iter(start);
        for entry in wanted() {
            let (name, version) = (name_of(entry), Version::parse(&entry.version));
            let row = self.rows.iter().rfind(|row| is_row_of(row, &name));
            let is_pending = match name.kind {
                Kind::Repeatable if is_sql(&entry.file) => {
                    let checksums = [script::checksum(context, entry, true)?, script::checksum(context, entry, false)?];
                    row.is_none_or(|row| {
                        checksums.iter().all(|checksum| field(row, "checksum") != checksum.to_string())
                    })
                }
                Kind::Repeatable => row.is_none(),
                Kind::Versioned => row.is_none() && version > baseline && script::should_execute(context, entry)?,
                Kind::Baseline | Kind::Undo => false,
            };
            if is_pending && name.kind == Kind::Versioned && version < current && !context.is_on("outOfOrder") {
                let fix =
                    "renumber it, or if the deploy allows this, set `migrations: { settings: { outOfOrder: true } }`";
                return Err(context.refusal(&format!(
                    "{} is out of order: a later version is applied and it is not; {fix}",
                    entry.file
                )));
            }
            pending.extend(is_pending.then_some(entry));
        }
        Ok(pending)
    }
}
