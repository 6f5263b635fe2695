//! One file for each migration tool: its files, its history and its transactions.

mod atlas;
pub mod dbmate;
mod diesel;
mod drizzle;
pub mod flyway;
mod golang_migrate;
mod goose;
mod hasura;
pub mod node_pg_migrate;
mod plain;
mod prisma;
mod refinery;
pub mod sql_migrate;
mod sqlx;
mod supabase;
pub mod tern;

use std::collections::HashMap;

use anyhow::Result;

use super::described::Described;
use super::listing::{Listing, MigrationFile, is_sql};
use super::options::{Options, Tool};
use super::rules::{ToolRules, duplicate};
use crate::support::error::bad_input;
use crate::support::text::abridged;

pub fn of(tool: Tool, options: &Options) -> Box<dyn ToolRules> {
    match tool {
        Tool::Auto | Tool::Plain => Box::new(plain::Plain),
        Tool::Flyway => Box::new(flyway::Flyway),
        Tool::GolangMigrate => Box::new(golang_migrate::GolangMigrate),
        Tool::Goose => Box::new(goose::Goose),
        Tool::Dbmate => Box::new(dbmate::Dbmate),
        Tool::Sqlx => Box::new(sqlx::Sqlx),
        Tool::Diesel => Box::new(diesel::Diesel),
        Tool::Prisma => Box::new(prisma::Prisma),
        Tool::Drizzle => Box::new(drizzle::Drizzle),
        Tool::Supabase => Box::new(supabase::described()),
        Tool::Atlas => Box::new(atlas::described()),
        Tool::Hasura => Box::new(hasura::described()),
        Tool::SqlMigrate => Box::new(sql_migrate::described()),
        Tool::Tern => Box::new(tern::described()),
        Tool::NodePgMigrate => Box::new(node_pg_migrate::described()),
        Tool::Refinery => Box::new(refinery::described()),
        Tool::Custom => Box::new(Described::new(options.layout.clone().unwrap_or_default())),
    }
}

/// A tool's migrations. None is an error, and so are two of one version, which every tool trips over sooner or later.
pub fn list(tool: Tool, options: &Options, listing: &Listing) -> Result<Vec<MigrationFile>> {
    let rules = of(tool, options);
    let entries = rules.list(listing)?;
    if tool != Tool::Plain {
        refuse_shared_names(tool, listing)?;
    }
    // Of several paths, none may go unused. A glob's matches were not each asked for.
    let is_unused = |part: &&Listing| {
        (part.is_named || !part.is_partial) && rules.list(part).is_ok_and(|entries| entries.is_empty())
    };
    if let Some(empty) = listing.parts.iter().find(is_unused).or(entries.is_empty().then_some(listing)) {
        let what = if tool == Tool::Plain { ".sql file".to_owned() } else { format!("migration for {tool}") };
        let found = match &empty.files[..] {
            [file] if empty.is_named => {
                return Err(bad_input!("{} is no {what}; rename it, or pass --tool plain", empty.path(file).display()));
            }
            [] => String::new(),
            files => format!(" (it has {})", abridged(files)),
        };
        return Err(bad_input!(
            "{} has no {what}{found}; point --migrations at the folder that holds them, or use --command for \
             migrations that are not SQL",
            empty.folder.join("").display().to_string().trim_end_matches('/')
        ));
    }
    let may_repeat = matches!(tool, Tool::Plain | Tool::Flyway | Tool::Drizzle);
    let is_same = |pair: &&[MigrationFile]| {
        pair[0].version.trim_start_matches('0') == pair[1].version.trim_start_matches('0')
            && (pair[0].version == pair[1].version || matches!(tool, Tool::Tern | Tool::Refinery | Tool::Hasura))
    };
    match entries.windows(2).find(is_same) {
        Some([first, second]) if !may_repeat => Err(duplicate(tool, first, second)),
        _ => Ok(entries),
    }
}

/// A tool takes several folders as one, in which the second file of a name would be lost.
fn refuse_shared_names(tool: Tool, listing: &Listing) -> Result<()> {
    let mut paths = HashMap::new();
    for part in &listing.parts {
        for file in part.files.iter().filter(|file| is_sql(file) || file.ends_with("_journal.json")) {
            let path = part.path(file);
            if let Some(other) = paths.insert(file, path.clone()).filter(|other| *other != path) {
                return Err(bad_input!(
                    "{} and {} have the same name, and {tool} keeps one history for all its folders; rename one, or \
                     rehearse each folder in a run of its own",
                    other.display(),
                    path.display()
                ));
            }
        }
    }
    Ok(())
}
