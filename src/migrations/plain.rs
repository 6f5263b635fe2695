//! The plain layout: a folder of `.sql` files, all pending, in natural order.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::{Folder, Migration, Wrapping, read_script};
use crate::engine::{self, Effect};
use crate::error::bad_input;
use crate::server::Flavour;

pub fn read(path: &Path, flavour: Flavour) -> Result<Folder> {
    if path.is_file() {
        return Ok(Folder { migrations: vec![migration(path, flavour)?], skipped: Vec::new() });
    }
    let mut folder = Folder::default();
    for entry in entries(path)? {
        let name = name_of(&entry);
        let lower = name.to_lowercase();
        if entry.is_dir() {
            if entries(&entry)
                .is_ok_and(|inner| inner.iter().any(|file| name_of(file).to_lowercase().ends_with(".sql")))
            {
                folder.skipped.push(format!("{name}/ (a folder)"));
            }
        } else if lower.ends_with(".down.sql") {
            folder.skipped.push(format!("{name} (a down migration)"));
        } else if lower.ends_with(".sql") {
            folder.migrations.push(migration(&entry, flavour)?);
        } else if lower.contains("sql") || name.starts_with(|c: char| c.is_ascii_digit()) {
            folder.skipped.push(format!("{name} (not named *.sql)"));
        }
    }
    if folder.migrations.is_empty() {
        let skipped = if folder.skipped.is_empty() {
            String::new()
        } else {
            format!(" (passed over: {})", crate::text::abridged(&folder.skipped))
        };
        return Err(bad_input!(
            "{} has no .sql file{skipped}; point --migrations at the folder that holds them",
            path.display()
        ));
    }
    Ok(folder)
}

fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// In natural order, without hidden files such as an editor's.
fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let listed = folder
        .read_dir()
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>, std::io::Error>>());
    let mut entries =
        listed.map_err(|error| bad_input!("cannot read the migrations at {}: {error}", folder.display()))?;
    entries.retain(|entry| !name_of(entry).starts_with('.'));
    entries.sort_by_cached_key(|entry| {
        (natural_key(&entry.file_stem().unwrap_or_default().to_string_lossy()), name_of(entry))
    });
    Ok(entries)
}

/// Numbers compare by value, whatever their padding, and letters in either case alike.
fn natural_key(name: &str) -> Vec<(String, usize, String)> {
    let mut key = Vec::new();
    let mut rest = name;
    while !rest.is_empty() {
        let (text, tail) = rest.split_at(rest.find(|c: char| c.is_ascii_digit()).unwrap_or(rest.len()));
        let (digits, tail) = tail.split_at(tail.find(|c: char| !c.is_ascii_digit()).unwrap_or(tail.len()));
        let number = digits.trim_start_matches('0');
        key.push((text.to_lowercase(), number.len(), number.to_owned()));
        rest = tail;
    }
    key
}

fn migration(path: &Path, flavour: Flavour) -> Result<Migration> {
    let (source, statements) = read_script(path, flavour)?;
    let on_its_own = statements
        .iter()
        .any(|statement| matches!(statement.effect, Effect::Begins | Effect::Ends | Effect::StandsAlone));
    let wrapping = match engine::has_transactional_ddl(flavour) && !opts_out(&source, path)? && !on_its_own {
        true => Wrapping::TransactionUnlessRefused,
        false => Wrapping::None,
    };
    Ok(Migration { name: name_of(path), path: path.to_owned(), statements, wrapping })
}

/// Looks for the line `-- migration-gate: no-transaction`.
fn opts_out(source: &str, path: &Path) -> Result<bool> {
    let mut found = false;
    for (index, line) in source.lines().enumerate() {
        let comment = line.trim().strip_prefix("--").unwrap_or_default().trim().to_lowercase();
        match comment.strip_prefix("migration-gate:").map(str::trim) {
            Some("no-transaction") => found = true,
            Some(other) if strsim::jaro_winkler(other, "no-transaction") > 0.85 => {
                return Err(bad_input!(
                    "{}:{}: unknown directive `{other}`; did you mean `no-transaction`?",
                    path.display(),
                    index + 1
                ));
            }
            _ => {}
        }
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_run_in_natural_order_and_lookalikes_are_named() {
        let folder = tempfile::tempdir().unwrap();
        for name in ["10_b.sql", "9_a.SQL", "011_c.sql", "9_a2.sql", "12_d.sql.txt", "README.md", ".#9_a.sql"] {
            std::fs::write(folder.path().join(name), "SELECT 1").unwrap();
        }
        let read = read(folder.path(), Flavour::Postgres).unwrap();
        assert_eq!(
            read.migrations.iter().map(|m| m.name.as_str()).collect::<Vec<_>>(),
            ["9_a.SQL", "9_a2.sql", "10_b.sql", "011_c.sql"]
        );
        assert_eq!(read.skipped, ["12_d.sql.txt (not named *.sql)"]);
    }
}
