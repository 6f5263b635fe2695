//! dbmate: `1_name.sql` with `-- migrate:up` and `-- migrate:down`. The up section is sent whole, in a transaction.

use std::collections::HashSet;

use anyhow::Result;

use crate::migrations::context::Context;
use crate::migrations::history::Signature;
use crate::migrations::listing::{Listing, MigrationFile, leading_digits};
use crate::migrations::plan::{Migration, Plan, Wrapping};
use crate::migrations::rules::ToolRules;
use crate::model::Family;
use crate::sql::Reader;

pub struct Dbmate;

/// The direction, and the options after it.
pub fn directive(line: &str) -> Option<(&str, &str)> {
    let rest = line.strip_prefix("--")?.trim_start().strip_prefix("migrate:")?;
    Some(rest.split_once(char::is_whitespace).unwrap_or((rest, "")))
        .filter(|(direction, _)| ["up", "down"].contains(direction))
}

impl ToolRules for Dbmate {
    fn signature(&self) -> Signature {
        Signature { names: &["schema_migrations"], has: &["version"], lacks: &["dirty"], ..Signature::NONE }
    }

    /// In byte order, so `10_` comes before `2_`.
    fn list(&self, listing: &Listing) -> Result<Vec<MigrationFile>> {
        let files = listing.top().filter(|file| file.ends_with(".sql") && !leading_digits(file).is_empty());
        Ok(files.map(|file| MigrationFile::new(file, file, leading_digits(file))).collect())
    }

    fn down(&self, context: &Context, entry: &MigrationFile, _: &[MigrationFile]) -> Result<Option<Migration>> {
        let mut down = Migration { name: format!("{} (down)", entry.name), ..section(context, entry, "down")? };
        down.bookkeeping.last =
            context.sql(&format!("DELETE FROM {} WHERE version = '{}'", context.table, entry.version))?;
        Ok(Some(down))
    }

    fn plan(&self, context: &Context, entries: &[MigrationFile], plan: &mut Plan) -> Result<()> {
        let table = &context.table;
        context.create_history(
            plan,
            &format!(
                "CREATE TABLE {table} (version {} PRIMARY KEY)",
                match context.dialect.family() {
                    Family::Postgres => "varchar",
                    Family::Mysql => "varchar(128)",
                }
            ),
        )?;
        let applied: HashSet<_> = context.history.values("version").collect();
        for entry in entries.iter().filter(|entry| entry.is_wanted && !applied.contains(entry.version.as_str())) {
            let mut migration = section(context, entry, "up")?;
            migration.bookkeeping.last =
                context.sql(&format!("INSERT INTO {table} (version) VALUES ('{}')", entry.version))?;
            plan.migrations.push(migration);
        }
        Ok(())
    }
}

fn section(context: &Context, entry: &MigrationFile, direction: &str) -> Result<Migration> {
    let source = context.listing.text(&entry.file)?;
    let lines: Vec<_> = source.lines().collect();
    let directives: Vec<_> =
        lines.iter().enumerate().filter_map(|(index, line)| Some((index, directive(line)?))).collect();
    let mistake = |index: usize, problem: &str| Err(context.mistake(&entry.file, index + 1, problem));
    let (from, options, to) = match directives[..] {
        [(up, ("up", options)), (down, ("down", _))] if direction == "up" => (up, options, down),
        [(_, ("up", _)), (down, ("down", options))] => (down, options, lines.len()),
        [(_, ("up", _)), (_, ("down", _)), (third, _), ..] => {
            return mistake(
                third,
                "dbmate records the version after each section, so a second one fails; move it to a file of its own",
            );
        }
        _ => {
            return mistake(
                directives.first().map_or(0, |(index, _)| *index),
                "dbmate needs a line `-- migrate:up`, and after it a line `-- migrate:down`",
            );
        }
    };
    let mut head = lines.iter().take_while(|line| directive(line).is_none());
    if let Some(index) = head.position(|line| !line.trim().is_empty() && !line.trim().starts_with("--")) {
        return mistake(index, "dbmate takes no statement before `-- migrate:up`");
    }
    let statements = context.split(&entry.file, &lines[from..to].join("\n"), from + 1, Reader::Server)?;
    let wrapping = if options.split_whitespace().any(|option| option == "transaction:false") {
        Wrapping::None
    } else {
        Wrapping::Transaction
    };
    Ok(Migration { wrapping, ..context.migration(entry, statements) })
}
