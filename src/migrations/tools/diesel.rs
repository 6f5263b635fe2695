//! diesel: `VERSION_name/up.sql`, sent whole, in a transaction.

use std::collections::HashSet;

use anyhow::Result;

use super::{Context, Entry, Listing, Plan, Rules, Signature};
use crate::migrations::{Migration, Wrapping};

pub struct Diesel;

impl Rules for Diesel {
    fn signature(&self) -> Signature {
        Signature { names: &["__diesel_schema_migrations"], schema: None, has: &["version"], lacks: &[] }
    }

    fn list(&self, listing: &Listing) -> Result<Vec<Entry>> {
        let entry = |folder: &str| {
            Entry::new(
                folder,
                format!("{folder}/up.sql"),
                folder.split('_').next().unwrap_or_default().replace('-', ""),
            )
        };
        let mut entries: Vec<_> = listing.folders_with("up.sql").map(entry).collect();
        entries.sort_by(|a, b| a.version.cmp(&b.version));
        Ok(entries)
    }

    fn down(&self, context: &Context, entry: &Entry, _: &[Entry]) -> Result<Option<Migration>> {
        let Some(down) = context.beside(entry, &format!("{}/down.sql", entry.name)) else { return Ok(None) };
        let wrapping = wrapping(context.listing, entry)?;
        let mut down = Migration { wrapping, ..context.sent_whole(&down)? };
        let version = context.dialect.text(&entry.version);
        down.bookkeeping.last = context.sql(&format!("DELETE FROM {} WHERE version = {version}", context.table))?;
        Ok(Some(down))
    }

    fn plan(&self, context: &Context, entries: &[Entry], plan: &mut Plan) -> Result<()> {
        let table = &context.table;
        context.create_history(plan, &format!("CREATE TABLE {table} (version varchar(50) PRIMARY KEY NOT NULL, run_on timestamp NOT NULL DEFAULT CURRENT_TIMESTAMP)"))?;
        plan.session.extend(context.sql(context.dialect.either("SET TimeZone = 'UTC'", "SET time_zone = '+00:00'"))?);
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
fn wrapping(listing: &Listing, entry: &Entry) -> Result<Wrapping> {
    let file = format!("{}/metadata.toml", entry.name);
    let is_wrapped = !listing.has(&file)
        || crate::text::properties(&listing.text(&file)?)
            .any(|(key, value)| key == "run_in_transaction" && value == "true");
    Ok(if is_wrapped { Wrapping::Transaction } else { Wrapping::None })
}
