//! The plain layout: a folder of `.sql` files that no tool owns, all pending, in natural order.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::migrations::context::Context;
use crate::migrations::history::Signature;
use crate::migrations::listing::{Listing, MigrationFile, is_sql};
use crate::migrations::plan::Plan;
use crate::migrations::rules::ToolRules;
use crate::support::text::natural_key;

pub struct Plain;

impl ToolRules for Plain {
    fn signature(&self) -> Signature {
        Signature::NONE
    }

    /// Of several paths, one after the other, as they were given.
    fn list(&self, listing: &Listing) -> Result<Vec<MigrationFile>> {
        if listing.parts.is_empty() {
            return Ok(scripts(listing).into_iter().map(|file| MigrationFile::new(file, file, file)).collect());
        }
        let mut paths: Vec<_> = listing
            .parts
            .iter()
            .flat_map(|part| scripts(part).into_iter().map(|file| (file, part.path(file))))
            .collect();
        let (mut seen, mut uses) = (HashSet::new(), HashMap::<&str, usize>::new());
        paths.retain(|(_, path)| seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())));
        paths.iter().for_each(|(file, _)| *uses.entry(file).or_default() += 1);
        let entry = |(file, path): &(&str, PathBuf)| {
            let name = if uses[file] > 1 { path.to_string_lossy() } else { (*file).into() };
            MigrationFile::new(&name, Path::new(".").join(path).to_string_lossy(), file)
        };
        Ok(paths.iter().map(entry).collect())
    }

    fn is_companion(&self, file: &str) -> bool {
        !file.contains('/') && file.to_lowercase().ends_with(".down.sql")
    }

    fn plan(&self, context: &Context, entries: &[MigrationFile], plan: &mut Plan) -> Result<()> {
        for entry in entries.iter().filter(|entry| entry.is_wanted) {
            plan.migrations.push(context.sent_by_client(entry)?);
        }
        Ok(())
    }
}

fn scripts(listing: &Listing) -> Vec<&str> {
    let is_script = |file: &&str| listing.is_named || (is_sql(file) && !file.to_lowercase().ends_with(".down.sql"));
    let mut files: Vec<_> = listing.top().filter(is_script).collect();
    files.sort_by_cached_key(|file| natural_key(file.rsplit_once('.').map_or(file, |(stem, _)| stem)));
    files
}
