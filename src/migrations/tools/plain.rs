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

    fn is_companion(&self, _: &str) -> bool {
        false
    }

    fn plan(&self, context: &Context, entries: &[Entry], plan: &mut Plan) -> Result<()> {
        for entry in entries.iter().filter(|entry| entry.is_wanted) {
            let source = context.listing.text(&entry.file)?;
            let statements = context.split(&entry.file, &source, 1, Reader::Client)?;
            let on_its_own = statements
                .iter()
                .any(|statement| matches!(statement.effect, Effect::Begins | Effect::Ends | Effect::StandsAlone));
            let wrapped =
                !opts_out(context, entry, &source)? && !on_its_own && engine::has_transactional_ddl(context.dialect.0);
            let wrapping = if wrapped { Wrapping::TransactionUnlessRefused } else { Wrapping::None };
            plan.migrations.push(Migration { wrapping, ..context.migration(entry, statements) });
        }
        Ok(())
    }
}

/// Looks for the line `-- migration-gate: no-transaction`.
fn opts_out(context: &Context, entry: &Entry, source: &str) -> Result<bool> {
    let mut found = false;
    for (index, line) in source.lines().enumerate() {
        let comment = line.trim().strip_prefix("--").unwrap_or_default().trim().to_lowercase();
        match comment.strip_prefix("migration-gate:").map(str::trim) {
            Some("no-transaction") => found = true,
            Some(other) if strsim::jaro_winkler(other, "no-transaction") > 0.85 => {
                return Err(context.mistake(
                    &entry.file,
                    index + 1,
                    &format!("unknown directive `{other}`; did you mean `no-transaction`?"),
                ));
            }
            _ => {}
        }
    }
    Ok(found)
}
