//! tern: `001_name.sql`, numbered without gaps, with the down below a line of dashes. Sent whole, in a transaction.

use anyhow::Result;

use crate::migrations::context::Context;
use crate::migrations::described::{Described, Direction, Mismatch};
use crate::migrations::history::Signature;
use crate::migrations::layout::{FilePattern, HistoryRule, HistoryValue, Layout, Marker};
use crate::migrations::listing::MigrationFile;
use crate::migrations::plan::{Migration, Plan, Wrapping};

pub const DOWN: &str = "---- create above / drop below ----";
pub const NO_TRANSACTION: &str = "---- tern: disable-tx ----";

pub fn described() -> Described {
    Described {
        signature: Signature {
            names: &["schema_version"],
            has: &["version"],
            has_no_other_column: true,
            ..Signature::NONE
        },
        is_for_postgres_only: true,
        create: ["CREATE TABLE {table} (version int4 NOT NULL PRIMARY KEY); INSERT INTO {table} VALUES (0)", ""],
        record: "RESET ALL; UPDATE {table} SET version = {version}",
        forget: "RESET ALL; UPDATE {table} SET version = {previous}",
        missing_file: Mismatch::Refused,
        amend_pending: refuse_gaps,
        read,
        ..Described::new(Layout {
            files: vec![FilePattern::new("{version}_{name}.sql")],
            down: Marker::line(DOWN),
            no_transaction: Marker::line(NO_TRANSACTION),
            history: Some(HistoryRule {
                column: "version".into(),
                holds: HistoryValue::LatestVersion,
                ..HistoryRule::default()
            }),
            ..Layout::default()
        })
    }
}

fn refuse_gaps(context: &Context, all: &[MigrationFile], _: &mut Vec<&MigrationFile>, _: &mut Plan) -> Result<()> {
    match (1..).zip(all).find(|(number, entry)| entry.number() != *number && !context.listing.is_partial) {
        Some((number, entry)) => {
            Err(context.refusal(&format!("no migration has the number {number}; renumber {}", entry.file)))
        }
        None => Ok(()),
    }
}

fn read(tool: &Described, context: &Context, entry: &MigrationFile, direction: Direction) -> Result<Option<Migration>> {
    for (number, line) in (1..).zip(context.listing.text(&entry.file)?.lines()) {
        let mistake = |problem| Err(context.mistake(&entry.file, number, problem));
        if line.contains("{{") {
            return mistake("tern reads `{{` as a Go template, which the gate cannot fill in; run tern with --command");
        } else if line.contains(DOWN) && line.trim() != DOWN {
            return mistake("put the marker of the down section on a line of its own");
        }
    }
    let Some(mut migration) = tool.read_by_markers(context, entry, direction)? else { return Ok(None) };
    if direction == Direction::Up && migration.statements.is_empty() {
        return Err(context.mistake(&entry.file, 1, "tern refuses a migration with no SQL; write `SELECT 1;`"));
    }
    if migration.wrapping == Wrapping::None {
        migration.statements.iter_mut().for_each(|statement| statement.joined = false);
    }
    Ok(Some(migration))
}
