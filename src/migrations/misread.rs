//! Signs that files belong to a tool which the gate does not know. Read as plain files, the applied ones would run
//! again, or a down would undo its up and hide what that breaks.

use std::collections::HashSet;

use anyhow::Result;

use super::listing::{LARGEST_FILE, Listing, MigrationFile, base_name};
use super::options::{Options, Tool};
use super::plan::{Migration, Plan};
use crate::model::TableName;
use crate::sql::Effect;
use crate::support::error::bad_input;
use crate::support::text::{self, abridged};

const START: &str = "say which files are new with --since GIT_REF or --from VERSION";
const OTHER_WAYS: &str = "run the tool itself with --command, describe it in `migrations.layout`, or pass --tool plain \
                          to run every file whole";
const DOWN_WORDS: [&str; 6] = ["down", "downs", "downgrade", "undo", "rollback", "revert"];

/// Whether the user has said what is pending, so that a history which the gate cannot read does not matter.
pub fn is_pending_given(listing: &Listing, options: &Options) -> bool {
    listing.is_named || options.has_start() || options.tool == Tool::Plain
}

pub fn unreadable_history(tool: Tool, tables: &[TableName]) -> anyhow::Error {
    let tables = abridged(&tables.iter().map(ToString::to_string).collect::<Vec<_>>());
    let (cannot, or_name_it) = match tool {
        Tool::Plain => ("the gate cannot read for these files".to_owned(), ""),
        tool => (format!("is not {tool}'s usual one"), "name it in `migrations.table` if it is this tool's, "),
    };
    bad_input!(
        "the snapshot has what looks like a history of migrations ({tables}) that {cannot}, so applied files would \
         run again; {or_name_it}{START}, {OTHER_WAYS}"
    )
}

/// `1.undo.a.sql` and `1_a.rollback.sql`; and `1_a_down.sql` beside `1_a_up.sql` or `1_a.sql`, since `scale_down.sql`
/// alone is a migration.
fn is_named_like_down(name: &str, names: &HashSet<String>) -> bool {
    let name = name.to_lowercase();
    let parts: Vec<_> = name.split('.').collect();
    let has_up = |word: &&str| {
        name.match_indices(word).any(|(at, _)| {
            let (before, after) = (&name[..at], &name[at + word.len()..]);
            let without = format!("{}{after}", before.trim_end_matches(['_', '-']));
            let ups = ["up", "do", "upgrade", "apply", "forward", "deploy"].map(|up| format!("{before}{up}{after}"));
            (before.is_empty() || before.ends_with(['_', '-']))
                && after.starts_with(['_', '-', '.'])
                && ups.iter().chain([&without]).any(|up| names.contains(up))
        })
    };
    parts.iter().skip(1).any(|part| DOWN_WORDS.contains(part)) || DOWN_WORDS.iter().any(has_up)
}

/// Where the user says which files are new, their downs are left out. Otherwise the layout is unknown, and refused.
pub fn set_down_files_aside(
    listing: &Listing,
    options: &Options,
    entries: &mut Vec<MigrationFile>,
    plan: &mut Plan,
) -> Result<()> {
    let names: HashSet<_> = entries.iter().map(|entry| base_name(&entry.file).to_lowercase()).collect();
    let is_down = |entry: &MigrationFile| is_named_like_down(base_name(&entry.file), &names);
    let downs: Vec<_> = entries.iter().filter(|entry| is_down(entry)).map(|entry| entry.name.clone()).collect();
    // One file that is named is meant to run. Several may be all that a pull request adds.
    if downs.is_empty() || (listing.is_named && entries.len() == downs.len()) {
        return Ok(());
    }
    let downs = abridged(&downs);
    if options.has_start() {
        entries.retain(|entry| !is_down(entry));
        plan.notes.push(format!("not run, since they look like down migrations: {downs}"));
    } else if options.tool == Tool::Plain {
        plan.notes.push(format!("run like any other file, though they look like down migrations: {downs}"));
    } else {
        return Err(bad_input!(
            "some files look like down migrations ({downs}), and would undo the others; {START}, which \
             leaves the downs \
             out, {OTHER_WAYS}"
        ));
    }
    Ok(())
}

pub fn refuse_down_sections(options: &Options, plan: &mut Plan) -> Result<()> {
    for migration in &plan.migrations {
        let Some(line) = down_section(migration, &text::read(&migration.path, LARGEST_FILE)?) else { continue };
        let found = format!("{}:{line}: this looks like the start of a down section", migration.path.display());
        if options.tool != Tool::Plain {
            return Err(bad_input!(
                "{found}, which would run after the up section and undo it, with --since or --from too; {OTHER_WAYS}"
            ));
        }
        plan.notes.push(format!("{found}, and is run like the rest of the file"));
    }
    Ok(())
}

/// The line of a comment such as `-- Down` or `--//@UNDO` that stands between statements, with some after it.
fn down_section(migration: &Migration, text: &str) -> Option<usize> {
    const FILLERS: [&str; 11] =
        ["begin", "db", "goose", "mig", "migrate", "migration", "migrations", "script", "section", "sql", "start"];
    let is_marker = |line: &str| {
        let comment = line.trim().to_lowercase();
        let mut words =
            comment.split(|c: char| !c.is_alphanumeric()).filter(|it| !it.is_empty() && !FILLERS.contains(it));
        ["--", "#", "/*"].iter().any(|start| comment.starts_with(start))
            && words.next().is_some_and(|word| DOWN_WORDS.contains(&word))
            && words.next().is_none()
            // Commented-out SQL, or the opening of a note on how to roll back.
            && !comment.ends_with(';')
            && (!comment.starts_with("/*") || comment.ends_with("*/"))
    };
    let statements = &migration.statements;
    let lines: Vec<_> = text.lines().collect();
    (1..).zip(&lines).filter(|(_, line)| line.len() < 200 && is_marker(line)).map(|(number, _)| number).find(
        |&number| {
            let (before, after) = statements.split_at(statements.partition_point(|statement| statement.line < number));
            let is_inside = before.last().is_some_and(|last| last.line + last.sql.matches('\n').count() >= number);
            // `-- Rollback:` over commented-out SQL is a note in the header, and no section.
            let is_note =
                before.is_empty() && lines.get(number).is_some_and(|next| next.trim_start().starts_with("--"));
            !is_inside && !is_note && after.first().is_some_and(|next| next.effect != Effect::Ends)
        },
    )
}
