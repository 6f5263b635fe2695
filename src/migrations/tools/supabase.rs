//! Supabase's CLI: `TIME_name.sql`, sent as one batch, which is one transaction.

use anyhow::Result;

use crate::migrations::context::Context;
use crate::migrations::described::{Described, Direction, Mismatch};
use crate::migrations::history::Signature;
use crate::migrations::layout::{FilePattern, HistoryRule, Layout, Order, Transaction};
use crate::migrations::listing::MigrationFile;
use crate::migrations::plan::{Migration, Plan};
use crate::migrations::settings::Setting;
use crate::model::Version;
use crate::sql::operation::{MaintenanceCommand, ObjectKind};
use crate::sql::{Operation, Statement};

/// From this release on, a statement such as `CREATE INDEX CONCURRENTLY` ends the batch and is sent by itself.
const FIRST_TO_SEND_ALONE: Version = Version { major: 2, minor: Some(109) };

pub fn described() -> Described {
    Described {
        signature: Signature {
            names: &["schema_migrations"],
            schema: Some("supabase_migrations"),
            has: &["version"],
            is_only_in_schema: true,
            ..Signature::NONE
        },
        is_for_postgres_only: true,
        settings: &[Setting::Switch("include-all"), Setting::Version],
        create: ["CREATE TABLE {table} (version text NOT NULL PRIMARY KEY, statements text[], name text)", ""],
        // Old histories have no other column.
        record: "INSERT INTO {table} (version) VALUES ({version})",
        gap: Mismatch::RefusedUnless("include-all", "true"),
        missing_file: Mismatch::Refused,
        amend_pending,
        read,
        ..Described::new(Layout {
            files: vec![FilePattern::new("{version}_{name}.sql")],
            order: Order::Name,
            transaction: Transaction::None,
            history: Some(HistoryRule { column: "version".into(), ..HistoryRule::default() }),
            ..Layout::default()
        })
    }
}

/// The CLI passes over a first `TIME_init.sql` that one of its releases before December 2021 wrote.
fn amend_pending(_: &Context, all: &[MigrationFile], pending: &mut Vec<&MigrationFile>, _: &mut Plan) -> Result<()> {
    let is_old_init = |it: &&MigrationFile| {
        it.version.len() == 14 && it.file.ends_with("_init.sql") && it.number() < 20_211_209_000_000
    };
    if let Some(old) = all.first().filter(is_old_init) {
        pending.retain(|entry| entry.file != old.file);
    }
    Ok(())
}

fn read(tool: &Described, context: &Context, entry: &MigrationFile, direction: Direction) -> Result<Option<Migration>> {
    let Some(mut migration) = tool.read_by_markers(context, entry, direction)? else { return Ok(None) };
    if context.setting("version").and_then(Version::parse).is_none_or(|version| version >= FIRST_TO_SEND_ALONE) {
        let mut follows_one_alone = false;
        for statement in &mut migration.statements {
            let is_alone = is_sent_alone(statement);
            statement.joined &= !is_alone && !follows_one_alone;
            follows_one_alone = is_alone;
        }
    }
    migration.bookkeeping.before = context.sql("RESET ALL")?;
    Ok(Some(migration))
}

fn is_sent_alone(statement: &Statement) -> bool {
    match statement.operation() {
        Operation::CreateIndex(_) | Operation::Drop(_) => statement.operation().is_concurrent(),
        Operation::Maintain(it) if it.command == MaintenanceCommand::Reindex => it.is_concurrent,
        Operation::Maintain(it) => it.is_vacuum() || it.command == MaintenanceCommand::Cluster,
        Operation::Alter(alter) => alter.kind == ObjectKind::System,
        _ => false,
    }
}
