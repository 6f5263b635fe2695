//! sql-migrate: any `.sql` file, with `-- +migrate Up` and `Down`, cut into queries by lines, in a transaction.

use anyhow::Result;

use crate::migrations::context::Context;
use crate::migrations::described::{Described, Direction, Mismatch};
use crate::migrations::history::Signature;
use crate::migrations::layout::{FilePattern, HistoryRule, HistoryValue, Layout};
use crate::migrations::listing::MigrationFile;
use crate::migrations::plan::{Migration, Wrapping};
use crate::migrations::settings::Setting;
use crate::sql::Reader;

pub const PREFIX: &str = "-- +migrate ";

pub fn described() -> Described {
    Described {
        signature: Signature {
            // The second is the name in its README's `dbconfig.yml`.
            names: &["gorp_migrations", "migrations"],
            has: &["id", "applied_at"],
            has_no_other_column: true,
            ..Signature::NONE
        },
        settings: &[Setting::Switch("ignoreunknown")],
        create: [
            "CREATE TABLE {table} (id text NOT NULL PRIMARY KEY, applied_at timestamp with time zone)",
            "CREATE TABLE {table} (id varchar(255) NOT NULL PRIMARY KEY, applied_at datetime) CHARSET = UTF8",
        ],
        record: "INSERT INTO {table} (id, applied_at) VALUES ({version}, now())",
        forget: "DELETE FROM {table} WHERE id = {version}",
        missing_file: Mismatch::RefusedUnless("ignoreunknown", "true"),
        read,
        ..Described::new(Layout {
            files: vec![FilePattern::new("{name}.sql")],
            history: Some(HistoryRule { column: "id".into(), holds: HistoryValue::File, ..HistoryRule::default() }),
            ..Layout::default()
        })
    }
}

/// Its parser knows nothing of quotes, which is why a function needs `StatementBegin`. A section may come twice.
fn read(_: &Described, context: &Context, entry: &MigrationFile, wanted: Direction) -> Result<Option<Migration>> {
    let source = context.listing.text(&entry.file)?;
    let mut migration = Migration { wrapping: Wrapping::Transaction, ..context.migration(entry, Vec::new()) };
    let (mut section, mut in_block, mut query, mut first_line) = (None, false, String::new(), 1);
    let unended = |line| {
        let problem = "sql-migrate finds no end to this statement; end it with `;` or `-- +migrate StatementEnd`";
        Err(context.mistake(&entry.file, line, problem))
    };
    for (number, line) in (1..).zip(source.lines()) {
        let words: Vec<_> = line.strip_prefix(PREFIX).unwrap_or_default().split_whitespace().collect();
        let mut ends_query = false;
        match words[..] {
            ["Up" | "Down", ..] if !query.is_empty() => return unended(first_line),
            [word @ ("Up" | "Down"), ..] => {
                section = Some(if word == "Up" { Direction::Up } else { Direction::Down });
                if section == Some(wanted) && words.contains(&"notransaction") {
                    migration.wrapping = Wrapping::None;
                }
            }
            _ if section.is_none() => {}
            ["StatementBegin", ..] => in_block = true,
            ["StatementEnd", ..] => ends_query = std::mem::take(&mut in_block),
            _ => {
                // It drops a line that begins like this, also inside a string.
                let line = if line.starts_with("-- ") { "" } else { line };
                if !query.is_empty() || !line.trim().is_empty() {
                    first_line = if query.is_empty() { number } else { first_line };
                    query += &format!("{line}\n");
                }
                let last_word = line.split_whitespace().take_while(|word| !word.starts_with("--")).last();
                ends_query = !in_block && last_word.is_some_and(|word| word.ends_with(';'));
            }
        }
        if ends_query {
            let query = std::mem::take(&mut query);
            if section == Some(wanted) {
                migration.statements.extend(context.split(&entry.file, &query, first_line, Reader::Server)?);
            }
        }
    }
    match section {
        None => Err(context.mistake(&entry.file, 1, "sql-migrate needs a line `-- +migrate Up`")),
        _ if in_block || !query.is_empty() => unended(first_line),
        _ => Ok(Some(migration)),
    }
}
