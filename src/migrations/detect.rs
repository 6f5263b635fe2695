//! Tells which tool owns a folder: by its files, and then by the snapshot's history table.

use std::path::Path;

use anyhow::Result;

use super::history::History;
use super::listing::{Listing, base_name, is_sql, leading_digits};
use super::options::{Options, Tool};
use super::tools::{self, dbmate, flyway, node_pg_migrate, sql_migrate, tern};
use crate::support::error::bad_input;

/// The tools that could own the files.
pub struct Candidates {
    pub tools: Vec<Tool>,
    /// The one that does, unless the snapshot has another's history.
    pub likely: Option<Tool>,
}

impl Candidates {
    pub(super) fn only(tool: Tool) -> Self {
        Self::likely(tool, &[])
    }

    fn likely(tool: Tool, others: &[Tool]) -> Self {
        let others = others.iter().copied().filter(|other| *other != tool);
        Self { tools: std::iter::once(tool).chain(others).collect(), likely: Some(tool) }
    }
}

pub fn by_files(listing: &Listing) -> Candidates {
    let scripts: Vec<_> = listing.top().filter(|file| is_sql(file)).collect();
    let is_down = |file: &str| file.to_lowercase().ends_with(".down.sql");
    let texts: Vec<_> = scripts.iter().filter(|it| !is_down(it)).filter_map(|it| listing.text(it).ok()).collect();
    let has_line = |marks: fn(&str) -> bool| texts.iter().any(|text| text.lines().any(marks));
    let mut found = Vec::new();
    found.extend(has_line(|line| line.starts_with("--") && line.contains("+goose")).then_some(Tool::Goose));
    found.extend(has_line(|line| dbmate::directive(line).is_some()).then_some(Tool::Dbmate));
    let ups = scripts.iter().filter(|file| is_numbered(file) && file.to_lowercase().ends_with(".up.sql")).count();
    // Many of golang-migrate's files open with `-- +migrate Up`, as a mere comment.
    let is_in_pairs = ups > 0 && !has_line(|line| line.starts_with("-- +migrate Down"));
    found.extend((!is_in_pairs && has_line(|line| line.starts_with(sql_migrate::PREFIX))).then_some(Tool::SqlMigrate));
    found.extend(has_line(|line| line.contains(tern::DOWN) || line == tern::NO_TRANSACTION).then_some(Tool::Tern));
    let has_node_sections = texts.iter().any(|text| {
        [node_pg_migrate::UP, node_pg_migrate::DOWN].iter().all(|marker| text.lines().any(|line| marker.is(line)))
    });
    let mut likely = None;
    if !listing.is_named {
        let by_names = by_names(listing);
        likely = by_names.likely.filter(|_| found.is_empty());
        found.extend(by_names.tools);
    }
    if !found.is_empty() {
        return Candidates { likely: likely.or((found.len() == 1).then_some(found[0])), tools: found };
    }
    let unmarked = if has_node_sections { Tool::NodePgMigrate } else { Tool::Plain };
    if listing.is_named {
        return Candidates::only(unmarked);
    }
    let has_numbered = scripts.iter().any(|file| is_numbered(file));
    let numbered = [Tool::Sqlx, Tool::Supabase, Tool::Atlas, Tool::Tern, Tool::NodePgMigrate];
    let around = listing.folders_around();
    match () {
        () if has_numbered && texts.iter().any(|it| it.starts_with("-- no-transaction")) => {
            Candidates::only(Tool::Sqlx)
        }
        () if ups > 0 => Candidates { tools: vec![Tool::GolangMigrate, Tool::Sqlx], likely: None },
        () if listing.has("atlas.sum") => Candidates::only(Tool::Atlas),
        () if !has_numbered => Candidates::only(unmarked),
        () if listing.has("tern.conf") => Candidates::likely(Tool::Tern, &numbered),
        () if around.first().is_some_and(|folder| folder.ends_with("supabase/migrations")) => {
            Candidates::likely(Tool::Supabase, &numbered)
        }
        () => Candidates::likely(unmarked, &numbered),
    }
}

fn is_numbered(file: &str) -> bool {
    !leading_digits(file).is_empty() && file[leading_digits(file).len()..].starts_with('_')
}

/// The tools whose files or folders have names of their own kind.
fn by_names(listing: &Listing) -> Candidates {
    let mut kinds = Vec::new();
    if listing.files.iter().any(|file| flyway::owns(base_name(file))) {
        let is_rust = listing.nearby(&["refinery.toml"]).next().is_some() || uses(listing, &["Cargo.toml"], "refinery");
        let pair = [Tool::Flyway, Tool::Refinery];
        kinds.push(Candidates::likely(pair[usize::from(is_rust)], &pair));
    }
    if listing.folders_with("up.sql").next().is_some() {
        let is_in_milliseconds = listing.folders_with("up.sql").all(|folder| leading_digits(folder).len() == 13);
        let pair = [Tool::Diesel, Tool::Hasura];
        kinds.push(Candidates::likely(pair[usize::from(is_in_milliseconds)], &pair));
    }
    kinds.extend(listing.has("meta/_journal.json").then(|| Candidates::only(Tool::Drizzle)));
    if listing.folders_with("migration.sql").next().is_some() {
        kinds.push(
            match (listing.has("migration_lock.toml"), listing.folders_with("snapshot.json").next().is_some()) {
                (true, false) => Candidates::only(Tool::Prisma),
                (false, true) => Candidates::only(Tool::Drizzle),
                _ => Candidates { tools: vec![Tool::Prisma, Tool::Drizzle], likely: None },
            },
        );
    }
    let likely = kinds.first().and_then(|kind| kind.likely).filter(|_| kinds.len() == 1);
    Candidates { tools: kinds.into_iter().flat_map(|kind| kind.tools).collect(), likely }
}

/// The position of the history that decides.
pub fn by_history(listing: &Listing, likely: Option<Tool>, histories: &[History]) -> Result<usize> {
    let only = |holds: &dyn Fn(&History) -> bool| {
        let mut positions =
            histories.iter().enumerate().filter(|(_, history)| holds(history)).map(|(position, _)| position);
        positions.next().filter(|_| positions.next().is_none())
    };
    let none_exists = !histories.iter().any(History::exists);
    let is_likely = |history: &History| Some(history.tool) == likely;
    // A migration that reads or alters its tool's table names it.
    let is_named = |history: &History| {
        listing.top().any(|file| listing.text(file).is_ok_and(|text| text.contains(&history.table.table)))
    };
    let is_in_project = |history: &History| match history.tool {
        Tool::GolangMigrate => uses(listing, &["go.mod"], "golang-migrate"),
        Tool::Sqlx => uses(listing, &["Cargo.toml"], "sqlx"),
        _ => false,
    };
    let signs: [&dyn Fn(&History) -> bool; 3] = [&is_likely, &is_named, &is_in_project];
    let decided = only(&|_| true)
        .or_else(|| only(&History::exists))
        .or_else(|| only(&|history| history.exists() && is_likely(history)))
        .or_else(|| signs.into_iter().filter(|_| none_exists).find_map(only));
    decided.ok_or_else(|| {
        let possible = histories.iter().filter(|history| none_exists || history.exists());
        let names: Vec<_> = possible.map(|history| history.tool.to_string()).collect();
        let why = if none_exists { "no history table to tell" } else { "the history of several" };
        bad_input!(
            "the files in {} could be for {}, and the snapshot has {why}; pass --tool {}",
            listing.folder.display(),
            names.join(" or "),
            names.join(" or --tool ")
        )
    })
}

fn uses(listing: &Listing, manifests: &[&str], package: &str) -> bool {
    listing.nearby(manifests).any(|file| std::fs::read_to_string(file).is_ok_and(|text| text.contains(package)))
}

/// The tools that could own a folder, if it holds SQL migrations at all.
pub fn candidates_in(folder: &Path) -> Option<Candidates> {
    let listing = Listing::read(folder).ok()?;
    let Candidates { mut tools, likely } = by_files(&listing);
    tools.retain(|tool| {
        tools::list(*tool, &Options::default(), &listing).is_ok_and(|all| all.iter().any(|entry| is_sql(&entry.file)))
    });
    (!tools.is_empty()).then(|| Candidates { likely: likely.filter(|likely| tools.contains(likely)), tools })
}
