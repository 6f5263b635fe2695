//! Tells which tool owns a folder: by its files, and then by the snapshot's history table.

use std::path::Path;

use anyhow::Result;

use super::history::History;
use super::listing::{Listing, base_name, is_sql, leading_digits};
use super::{Tool, tools};
use crate::error::bad_input;

/// The tools that could own the files.
pub fn by_files(listing: &Listing) -> Result<Vec<Tool>> {
    let scripts: Vec<_> = listing.top().filter(|file| is_sql(file)).collect();
    let texts: Vec<_> = scripts.iter().filter_map(|file| listing.text(file).ok()).collect();
    let has_line = |marks: fn(&str) -> bool| texts.iter().any(|text| text.lines().any(marks));
    let mut found = Vec::new();
    found.extend(has_line(|line| line.starts_with("--") && line.contains("+goose")).then_some(Tool::Goose));
    found.extend(has_line(|line| tools::dbmate::directive(line).is_some()).then_some(Tool::Dbmate));
    if !listing.is_one_file {
        found.extend(listing.files.iter().any(|file| tools::flyway::owns(base_name(file))).then_some(Tool::Flyway));
        found.extend(listing.folders_with("up.sql").next().map(|_| Tool::Diesel));
        found.extend(listing.has("meta/_journal.json").then_some(Tool::Drizzle));
        if listing.folders_with("migration.sql").next().is_some() {
            match (listing.has("migration_lock.toml"), listing.folders_with("snapshot.json").next().is_some()) {
                (true, false) => found.push(Tool::Prisma),
                (false, true) => found.push(Tool::Drizzle),
                _ => found.extend([Tool::Prisma, Tool::Drizzle]),
            }
        }
    }
    if !found.is_empty() || listing.is_one_file {
        return Ok(if found.is_empty() { vec![Tool::Plain] } else { found });
    }
    let numbered: Vec<_> = scripts
        .iter()
        .filter(|file| file[leading_digits(file).len()..].starts_with('_') && !leading_digits(file).is_empty())
        .collect();
    let opts_out_like_sqlx = texts.iter().any(|text| text.starts_with("-- no-transaction"));
    let ups = numbered.iter().filter(|file| file.to_lowercase().ends_with(".up.sql")).count();
    Ok(match () {
        () if numbered.is_empty() => vec![Tool::Plain],
        () if opts_out_like_sqlx => vec![Tool::Sqlx],
        () if ups > 0 => vec![Tool::GolangMigrate, Tool::Sqlx],
        () => vec![Tool::Plain, Tool::Sqlx],
    })
}

/// The position of the history that decides.
pub fn by_history(listing: &Listing, histories: &[History]) -> Result<usize> {
    let only = |holds: &dyn Fn(&History) -> bool| {
        let mut positions =
            histories.iter().enumerate().filter(|(_, history)| holds(history)).map(|(position, _)| position);
        positions.next().filter(|_| positions.next().is_none())
    };
    let none_exists = !histories.iter().any(History::exists);
    // A migration that reads or alters its tool's table names it.
    let is_named = |history: &History| {
        listing.top().any(|file| listing.text(file).is_ok_and(|text| text.contains(&history.table.table)))
    };
    let is_in_project = |history: &History| match history.tool {
        Tool::GolangMigrate => listing.nearby(&["go.mod"]).any(|file| mentions(&file, "golang-migrate")),
        Tool::Sqlx => listing.nearby(&["Cargo.toml"]).any(|file| mentions(&file, "sqlx")),
        _ => false,
    };
    let signs: [&dyn Fn(&History) -> bool; 3] = [&|history| history.tool == Tool::Plain, &is_named, &is_in_project];
    let decided = only(&|_| true)
        .or_else(|| only(&History::exists))
        .or_else(|| signs.into_iter().filter(|_| none_exists).find_map(only));
    decided.ok_or_else(|| {
        let names: Vec<_> = histories.iter().map(|history| history.tool.to_string()).collect();
        let why = if none_exists {
            "the snapshot has no history table to tell"
        } else {
            "the snapshot has the history of several"
        };
        bad_input!(
            "the files in {} could be for {}, and {why}; pass --tool {}",
            listing.folder.display(),
            names.join(" or "),
            names.join(" or --tool ")
        )
    })
}

fn mentions(file: &Path, word: &str) -> bool {
    std::fs::read_to_string(file).is_ok_and(|text| text.contains(word))
}

/// The tools that could own a folder, if it holds migrations at all.
pub fn candidates_in(folder: &Path) -> Option<Vec<Tool>> {
    let listing = Listing::read(folder).ok()?;
    let mut candidates = by_files(&listing).ok()?;
    candidates.retain(|tool| tools::list(*tool, &listing).is_ok());
    (!candidates.is_empty()).then_some(candidates)
}
