//! diesel: `VERSION_name/up.sql`, sent whole, in a transaction.

use std::collections::HashSet;

use anyhow::Result;

use crate::migrations::context::Context;
use crate::migrations::history::Signature;
use crate::migrations::listing::{Listing, MigrationFile};
use crate::migrations::plan::{Migration, Plan, Wrapping};
use crate::migrations::rules::ToolRules;
use crate::model::Family;
use crate::support::error::bad_input;

pub struct Diesel;

impl ToolRules for Diesel {
    fn signature(&self) -> Signature {
        Signature { names: &["__diesel_schema_migrations"], has: &["version"], ..Signature::NONE }
    }

    fn list(&self, listing: &Listing) -> Result<Vec<MigrationFile>> {
        let entry = |folder: &str| {
            MigrationFile::new(
                folder,
                format!("{folder}/up.sql"),
                folder.split('_').next().unwrap_or_default().replace('-', ""),
            )
        };
        let mut entries: Vec<_> = listing.folders_with("up.sql").map(entry).collect();
        entries.sort_by(|a, b| a.version.cmp(&b.version));
        Ok(entries)
    }

    fn down(&self, context: &Context, entry: &MigrationFile, _: &[MigrationFile]) -> Result<Option<Migration>> {
        let Some(down) = context.beside(entry, &format!("{}/down.sql", entry.name)) else { return Ok(None) };
        let wrapping = wrapping(context.listing, entry)?;
        let mut down = Migration { wrapping, ..context.sent_whole(&down)? };
        let version = context.dialect.text(&entry.version);
        down.bookkeeping.last = context.sql(&format!("DELETE FROM {} WHERE version = {version}", context.table))?;
        Ok(Some(down))
    }

    fn plan(&self, context: &Context, entries: &[MigrationFile], plan: &mut Plan) -> Result<()> {
        let table = &context.table;
        let create = format!(
            r"CREATE TABLE {table} (
                version varchar(50) PRIMARY KEY NOT NULL,
                run_on timestamp NOT NULL DEFAULT CURRENT_TIMESTAMP)"
        );
        context.create_history(plan, &create)?;
        plan.session.extend(context.sql(match context.dialect.family() {
            Family::Postgres => "SET TimeZone = 'UTC'",
            Family::Mysql => "SET time_zone = '+00:00'",
        })?);
        let applied: HashSet<_> = context.history.values("version").collect();
        for entry in entries.iter().filter(|entry| entry.is_wanted && !applied.contains(entry.version.as_str())) {
            if context.listing.bytes(&entry.file)?.is_empty() {
                return Err(context.mistake(
                    &entry.file,
                    1,
                    "diesel refuses an empty migration; write a statement such as `SELECT 1;`",
                ));
            }
            let wrapping = wrapping(context.listing, entry)?;
            let mut migration = Migration { wrapping, ..context.sent_whole(entry)? };
            migration.bookkeeping.last = context
                .sql(&format!("INSERT INTO {table} (version) VALUES ({})", context.dialect.text(&entry.version)))?;
            plan.migrations.push(migration);
        }
        Ok(())
    }
}

/// A `metadata.toml` that does not set the key means no transaction.
#[derive(serde::Deserialize)]
struct Metadata {
    #[serde(default)]
    run_in_transaction: bool,
}

fn wrapping(listing: &Listing, entry: &MigrationFile) -> Result<Wrapping> {
    let file = format!("{}/metadata.toml", entry.name);
    let invalid = |error| bad_input!("{}: {error}", listing.path(&file).display());
    let is_wrapped =
        !listing.has(&file) || toml::from_str::<Metadata>(&listing.text(&file)?).map_err(invalid)?.run_in_transaction;
    Ok(if is_wrapped { Wrapping::Transaction } else { Wrapping::None })
}
