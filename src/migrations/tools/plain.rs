//! The plain layout: a folder of `.sql` files that no tool owns, all pending, in natural order.

use anyhow::Result;

use super::{Context, Entry, Listing, Plan, Rules, Signature};
use crate::engine::{self, Effect, Reader};
use crate::migrations::listing::is_sql;
use crate::migrations::{Migration, Wrapping};
use crate::text::natural_key;

pub struct Plain;

impl Rules for Plain {
    fn signature(&self) -> Signature {
        Signature { names: &[], schema: None, has: &[], lacks: &[] }
    }

    fn list(&self, listing: &Listing) -> Result<Vec<Entry>> {
        let mut files: Vec<_> = listing
            .top()
            .filter(|file| listing.is_one_file || (is_sql(file) && !file.to_lowercase().ends_with(".down.sql")))
            .collect();
        files.sort_by_cached_key(|file| natural_key(file.rsplit_once('.').map_or(file, |(stem, _)| stem)));
        Ok(files.into_iter().map(|file| Entry::new(file, file, file)).collect())
    }

    fn is_companion(&self, file: &str) -> bool {
        !file.contains('/') && file.to_lowercase().ends_with(".down.sql")
    }

    fn plan(&self, context: &Context, entries: &[Entry], plan: &mut Plan) -> Result<()> {
        for entry in entries.iter().filter(|entry| entry.is_wanted) {
            plan.migrations.push(migration(context, entry)?);
        }
        Ok(())
    }
}

pub fn migration(context: &Context, entry: &Entry) -> Result<Migration> {
    let text = context.listing.text(&entry.file)?;
    let statements = context.split(&entry.file, &text, 1, Reader::Client)?;
    let on_its_own = statements
        .iter()
        .any(|statement| matches!(statement.effect, Effect::Begins | Effect::Ends | Effect::StandsAlone));
    let wrapped = !context.has_directive(&entry.file, &text, "no-transaction")?
        && !on_its_own
        && engine::has_transactional_ddl(context.dialect.0);
    let wrapping = if wrapped { Wrapping::TransactionUnlessRefused } else { Wrapping::None };
    Ok(Migration { wrapping, ..context.migration(entry, statements) })
}
