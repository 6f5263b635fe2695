//! `migration-gate init`: looks at a repository, and writes a gate file for it.

mod migrators;

use std::path::{Path, PathBuf};

use anyhow::Result;

use self::migrators::{Migrator, Project};
use super::exit::Exit;
use super::flags::InitFlags;
use crate::gate::USUAL_NAME;
use crate::migrations::{Candidates, Tool, candidates_in};
use crate::model::Flavour;
use crate::report::console::say;
use crate::snapshot::Snapshot;
use crate::support::error::bad_input;
use crate::support::text::{abridged, as_yaml, printable};

pub fn command(flags: &InitFlags) -> Result<Exit> {
    let is_a_draft = flags.workload.is_some() && flags.file == Path::new(USUAL_NAME);
    let file = if is_a_draft { Path::new("workload.yaml") } else { &flags.file };
    if file.exists() && !flags.force {
        return Err(bad_input!("{} exists already; pass --force to replace it", file.display()));
    }
    let write = |content: &str| {
        std::fs::write(file, content).map_err(|error| bad_input!("cannot write {}: {error}", file.display()))
    };
    if let Some(export) = &flags.workload {
        write(&crate::workload::draft(export)?)?;
        say(&format!(
            "Wrote {0}. Read it, fix what it marks, and then:\n\n    migration-gate run --workload {0}",
            file.display()
        ));
        return Ok(Exit::Passed);
    }
    let home = flags.file.parent().unwrap_or(Path::new(""));
    let all = paths(Path::new("."), 0);
    let found = flags.snapshot.clone().or_else(|| newest_snapshot(&all));
    let flavour = found.as_ref().and_then(|path| Some(Snapshot::open(path).ok()?.header.dialect));
    let (migrations, how_known) = migrations_section(flags, &all, home, flavour)?;
    let snapshot = found.as_ref().map_or_else(|| "${SNAPSHOT:-backups/*}".to_owned(), |path| written(path, home));
    let content = format!(
        "# Rehearses the pending migrations on a copy of production, under load: migration-gate run\n\
         version: 1\n\n\
         snapshot:\n  # Last night's backup. Of a glob such as backups/*.dump, the newest match is taken.\n  \
         path: {snapshot}\n\n\
         migrations:\n{migrations}\n\
         budget:\n  # The longest that one query may wait for a migration.\n  block: 90s\n\n\
         # To catch a quick change that queues behind a slow transaction, and stalls all behind it:\n\
         # workload: {{ long_transaction: 2m }}\n"
    );
    write(&content)?;
    let variable = if found.is_some() { "" } else { "SNAPSHOT=path/to/backup " };
    say(&printable(&how_known));
    say(&format!("Wrote {0}. Next:\n\n    {variable}migration-gate run {0}", flags.file.display()));
    Ok(Exit::Passed)
}

/// The section's text, and a sentence on what was found.
fn migrations_section(
    flags: &InitFlags,
    all: &[PathBuf],
    home: &Path,
    flavour: Option<Flavour>,
) -> Result<(String, String)> {
    let mut folders: Vec<(&PathBuf, Candidates)> = Vec::new();
    let is_named_so = |folder: &&PathBuf| {
        let name = folder.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        folder.is_dir()
            && (folder.to_string_lossy().to_lowercase().contains("migrat")
                || ["drizzle", "sql", "schema"].contains(&name.as_str()))
    };
    for folder in flags.migrations.iter().chain(all.iter().filter(|_| flags.migrations.is_none()).filter(is_named_so)) {
        if !folders.iter().any(|(outer, _)| folder.starts_with(outer)) {
            folders.extend(candidates_in(folder).map(|tools| (folder, tools)));
        }
    }
    let migrator = flags.migrations.is_none().then(|| Project { paths: all, flavour }.migrator()).flatten();
    let is_plain = |candidates: &Candidates| candidates.tools.contains(&Tool::Plain);
    folders.sort_by_key(|(folder, candidates)| (is_plain(candidates), folder.components().count()));
    match (folders.split_first(), migrator) {
        (Some(((folder, candidates), others)), migrator) if !is_plain(candidates) || migrator.is_none() => {
            let others: Vec<_> = others.iter().map(|(folder, _)| written(folder, home)).collect();
            let also =
                if others.is_empty() { String::new() } else { format!("  # Also found: {}\n", abridged(&others)) };
            let names = candidates.tools.iter().map(Tool::to_string).collect::<Vec<_>>().join(" or ");
            // `tool: plain` would switch off the guard against a history that the gate cannot read.
            let (tool, kind) = match candidates.likely {
                Some(Tool::Plain) => (String::new(), "SQL files with no sign of a tool".to_owned()),
                Some(tool) => (format!("  tool: {tool}\n"), format!("migrations that are named or marked as {tool}'s")),
                None => (
                    format!("  # The snapshot's history tells if it is {names}; where it cannot, set `tool:`.\n"),
                    format!("migrations that are named as those of {names}"),
                ),
            };
            let path = written(folder, home);
            Ok((format!("{also}  path: {path}\n{tool}"), format!("Found {kind} in {path}.")))
        }
        (_, Some(migrator)) => Ok(command_section(&migrator, home)),
        _ => Err(bad_input!(
            "found no migrations here; run this at the top of the repository, or pass --migrations FOLDER"
        )),
    }
}

fn command_section(migrator: &Migrator, home: &Path) -> (String, String) {
    let Migrator { name, sign, folder, command, environment, caution } = migrator;
    let how_known = printable(&format!("Found {name}, by {}.", sign.display()));
    let folder = relative(folder, home).to_string_lossy().replace('\'', "'\\''");
    let command = if folder == "." { command.clone() } else { format!("cd '{folder}' && {command}") };
    let mut section = format!("  # {how_known}\n");
    section.extend(caution.map(|caution| format!("  # {caution}\n")));
    section += &format!("  command: {}\n", as_yaml(&command));
    section.extend(environment.first().map(|_| "  env:\n"));
    section.extend(environment.iter().map(|(name, value)| format!("    {name}: {}\n", as_yaml(value))));
    (section, how_known + &caution.map(|caution| format!(" {caution}")).unwrap_or_default())
}

fn newest_snapshot(all: &[PathBuf]) -> Option<PathBuf> {
    let is_named_so = |path: &&PathBuf| {
        ["dump", "backup", "snapshot", "prod"].iter().any(|word| path.to_string_lossy().to_lowercase().contains(word))
    };
    let is_one = |path: &&PathBuf| {
        let has_sql_name = path.is_file()
            && path.extension().is_some_and(|extension| extension == "sql")
            && !path.to_string_lossy().contains("migrat");
        Snapshot::open(path).is_ok_and(|snapshot| snapshot.header.origin.is_some() || has_sql_name)
    };
    all.iter()
        .filter(is_named_so)
        .filter(is_one)
        .max_by_key(|path| {
            (!path.with_file_name("toc.dat").exists(), path.metadata().and_then(|it| it.modified()).ok())
        })
        .cloned()
}

/// Outer folders first, without those that hold other people's code.
fn paths(folder: &Path, depth: usize) -> Vec<PathBuf> {
    const FOREIGN: &[&str] = &[
        "node_modules",
        "target",
        "vendor",
        "venv",
        "build",
        "dist",
        "__pycache__",
        "site-packages",
        "testdata",
        "deps",
        "_build",
        "obj",
    ];
    let is_own = |entry: &std::fs::DirEntry| {
        entry.file_name().to_str().is_some_and(|name| !name.starts_with('.') && !FOREIGN.contains(&name))
    };
    let mut own: Vec<_> =
        folder.read_dir().into_iter().flatten().flatten().filter(is_own).map(|entry| entry.path()).collect();
    own.sort();
    let inner: Vec<_> =
        own.iter().filter(|path| depth < 7 && !path.is_symlink()).flat_map(|path| paths(path, depth + 1)).collect();
    own.into_iter().chain(inner).collect()
}

/// Paths in a gate file are relative to the file.
fn relative(path: &Path, home: &Path) -> PathBuf {
    let path = std::path::absolute(Path::new(".").join(path)).unwrap_or_default();
    // Each `..` that is written leads out of the real folder.
    let home = Path::new(".").join(home).canonicalize().unwrap_or_default();
    let shared = home.ancestors().position(|folder| path.starts_with(folder)).unwrap_or(0);
    let rest = home.ancestors().nth(shared).and_then(|folder| path.strip_prefix(folder).ok()).unwrap_or(&path);
    let relative: PathBuf =
        std::iter::repeat_n(Path::new(".."), shared).chain([rest]).flat_map(Path::components).collect();
    if relative.as_os_str().is_empty() { ".".into() } else { relative }
}

fn written(path: &Path, home: &Path) -> String {
    let path = if path.is_absolute() { path.to_owned() } else { relative(path, home) };
    as_yaml(&path.to_string_lossy().replace("${", "$${"))
}
