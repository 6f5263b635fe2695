//! The author's transactions, and where one may be split.

use std::ops::Range;

use super::operations::{is_drop, is_rename, runs_code};
use super::settings::Settings;
use crate::migrations::{Migration, Wrapping};
use crate::model::{Family, Flavour};
use crate::sql::mysql::user_variables::computes_a_variable;
use crate::sql::operation::{Alteration, Create, DropObjects, MaintenanceCommand, ObjectKind, Operation, Scope};
use crate::sql::{Effect, Statement, has_transactional_ddl};

/// The statements that commit together, with their own `BEGIN` and `COMMIT`.
pub fn transactions(migration: &Migration, flavour: Flavour) -> Vec<Range<usize>> {
    let is_transactional = has_transactional_ddl(flavour);
    let (mut ranges, mut start, mut is_open) = (Vec::new(), 0, migration.wrapping != Wrapping::None);
    for (index, statement) in migration.statements.iter().enumerate() {
        let commits_first = !is_transactional && statement.effect == Effect::StandsAlone;
        if commits_first && start < index {
            ranges.push(std::mem::replace(&mut start, index)..index);
        }
        is_open = (is_open || statement.effect == Effect::Begins) && statement.effect != Effect::Ends && !commits_first;
        let query_goes_on = is_transactional
            && statement.effect != Effect::Ends
            && migration.statements.get(index + 1).is_some_and(|next| next.joined);
        if !(is_open || query_goes_on) || index + 1 == migration.statements.len() {
            ranges.push(std::mem::replace(&mut start, index + 1)..index + 1);
        }
    }
    ranges
}

/// An error begins with the line that it is about.
pub fn refuse_what_cannot_be_split(settings: Settings, migration: &Migration) -> Result<(), String> {
    for statement in &migration.statements {
        let (line, summary) = (statement.line, statement.summary());
        if let Some(why) = why_not_split(settings, statement) {
            return Err(format!("{line}: `{summary}` {why}"));
        } else if settings.dialect().family() == Family::Mysql
            && matches!(statement.operation(), Operation::LockTables(_))
        {
            return Err(format!("{line}: the file locks tables itself, and a rewrite would drop that lock"));
        }
    }
    Ok(())
}

/// Completes "the statement ...".
fn why_not_split(settings: Settings, statement: &Statement) -> Option<&'static str> {
    const OF_A_TRANSACTION: &str = "holds for a transaction that would be split";
    let has_options = || statement.text().split_whitespace().nth(2).is_some();
    match (statement.operation(), settings.dialect().family()) {
        (Operation::Unknown, _) => Some("could not be parsed, so it is not known what must commit with it"),
        _ if statement.input.is_some() => Some("has rows that a rewrite would lose; give it a migration of its own"),
        (Operation::Savepoint | Operation::Rollback, _) => Some(OF_A_TRANSACTION),
        (Operation::Begin | Operation::Commit, _) => has_options().then_some(OF_A_TRANSACTION),
        (Operation::Set(setting), Family::Postgres) => match setting.name.as_str() {
            name if name.contains("timeout") => None,
            "constraints" | "transaction" => Some(OF_A_TRANSACTION),
            _ if setting.scope == Scope::Local => Some(OF_A_TRANSACTION),
            _ => settings.is_sent_whole.then_some(
                "would not hold in the later migrations, if the deploy stopped and went on from one of them",
            ),
        },
        (_, Family::Postgres) => None,
        (_, Family::Mysql) => computes_a_variable(&statement.sql)
            .then_some("may give a variable another value in a later step or a second run; write the value itself"),
    }
}

/// Whether live traffic must not see it without the `later` statements of its transaction. False only for what is known
/// to be complete in itself.
pub fn hides_a_state(operation: &Operation, later: &[&Statement]) -> bool {
    let mut later = later.iter().flat_map(|it| it.operations());
    match operation {
        Operation::CreateTable(table) if table.query.is_some() => {
            later.any(|it| completes_a_write(it) || restricts_access(it))
        }
        write if write.writes_rows() => later.any(completes_a_write),
        Operation::Create(create) if create.kind == ObjectKind::Policy => true,
        Operation::CreateTable(table) => table.is_temporary || later.any(restricts_access),
        Operation::Grant(grant) => grant.is_revoke || later.any(restricts_access),
        Operation::Create(_) | Operation::CreateIndex(_) => later.any(restricts_access),
        Operation::AlterTable(_) => operation.table_changes().any(takes_away),
        Operation::Alter(alter) => !matches!(&alter.actions[..], [only] if only.kind == Alteration::AddEnumValue),
        Operation::Maintain(maintenance) => maintenance.command != MaintenanceCommand::Analyze,
        other => !matches!(other, Operation::Set(_) | Operation::Comment),
    }
}

/// Whether it may be the second half of an earlier write, as the drop of a column is of its copy.
fn completes_a_write(operation: &Operation) -> bool {
    match operation {
        Operation::Create(create) => matches!(create.kind, ObjectKind::Trigger | ObjectKind::Rule),
        Operation::Alter(alter) => {
            alter.kind == ObjectKind::Trigger || alter.actions.iter().any(|it| takes_away(&it.kind))
        }
        Operation::AlterTable(_) => (operation.table_changes())
            .any(|it| is_drop(it) || is_rename(it) || matches!(it, Alteration::SetTriggerEnabled { .. })),
        Operation::Truncate { .. } | Operation::Drop(_) | Operation::RenameTables(_) => true,
        other => other.writes_rows() || runs_code(other),
    }
}

fn restricts_access(operation: &Operation) -> bool {
    use ObjectKind::{Function, Policy, Procedure};
    match operation {
        Operation::Grant(grant) => grant.is_revoke,
        Operation::Create(Create { kind, .. }) | Operation::Drop(DropObjects { kind, .. }) => *kind == Policy,
        Operation::Alter(alter) => matches!(alter.kind, Policy | Function | Procedure),
        _ => operation
            .table_changes()
            .any(|it| matches!(it, Alteration::SetRowSecurity(_) | Alteration::ForceRowSecurity(_))),
    }
}

/// Whether some query that worked before it may fail or do something else.
fn takes_away(change: &Alteration) -> bool {
    use Alteration::{
        DetachPartition, ForceRowSecurity, Other, SetOwner, SetRowSecurity, SetSchema, SetTriggerEnabled,
    };
    is_drop(change)
        || is_rename(change)
        || matches!(change, SetTriggerEnabled { is_enabled: false, .. } | SetRowSecurity(_) | ForceRowSecurity(_))
        || matches!(change, DetachPartition { .. } | SetSchema(_) | SetOwner(_) | Other)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::model::Server;
    use crate::sql::{Reader, split};

    #[test]
    fn a_transaction_is_split_only_after_what_is_complete_in_itself() {
        for (sql, expected) in [
            ("ALTER TABLE t ADD a int; CREATE INDEX ON t (a)", false),
            ("ALTER TYPE mood ADD VALUE 'calm'; CREATE INDEX ON t (a)", false),
            ("INSERT INTO t VALUES (1); CREATE INDEX ON t (a)", false),
            ("CREATE TABLE u (a int); GRANT SELECT ON u TO app", false),
            ("CREATE TABLE u (a int); ALTER TABLE u ENABLE ROW LEVEL SECURITY", true),
            ("CREATE TABLE u (a int); DO $$ BEGIN REVOKE ALL ON u FROM app; END $$", true),
            ("CREATE TABLE u AS SELECT * FROM t; DROP TABLE t", true),
            ("UPDATE t SET a = b; ALTER TABLE t DROP b", true),
            ("UPDATE t SET a = b; CREATE RULE r AS ON INSERT TO t DO ALSO NOTIFY n", true),
            ("UPDATE t SET mood = 'sad' WHERE mood = 'calm'; ALTER TYPE mood RENAME VALUE 'calm' TO 'glad'", true),
            ("CREATE TABLE u AS SELECT * FROM t; ALTER TABLE u ENABLE ROW LEVEL SECURITY", true),
            ("ALTER TABLE t DISABLE TRIGGER ALL", true),
            ("ALTER TABLE t ALTER a DROP DEFAULT", true),
            ("DROP VIEW v", true),
            ("TRUNCATE t", true),
        ] {
            let statements = split(Flavour::Postgres, sql, Reader::Client).unwrap();
            assert_eq!(hides_a_state(statements[0].operation(), &Vec::from_iter(&statements[1..])), expected, "{sql}");
        }
    }

    #[test]
    fn a_file_is_not_split_around_what_would_be_lost_or_cannot_be_read() {
        for (flavour, sql, is_refused) in [
            (Flavour::Postgres, "BEGIN; SET LOCAL lock_timeout = '1s'; SET search_path = a; COMMIT", false),
            (Flavour::Postgres, "BEGIN ISOLATION LEVEL SERIALIZABLE; COMMIT", true),
            (Flavour::Postgres, "SET LOCAL search_path = a", true),
            (Flavour::Postgres, "SET CONSTRAINTS ALL DEFERRED", true),
            (Flavour::Postgres, "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE", true),
            (Flavour::Postgres, "SAVEPOINT a", true),
            (Flavour::Postgres, "COPY t FROM stdin;\n1\n\\.\n", true),
            (Flavour::Postgres, "ALTER TABLE t TRANSMUTE a", true),
            (Flavour::Mysql, "START TRANSACTION; SET @step = 1; COMMIT", false),
            (Flavour::Mysql, "SET @cut = (SELECT MAX(id) FROM t)", true),
            (Flavour::Mysql, "LOCK TABLES t WRITE", true),
        ] {
            let (server, budget) = (Server { flavour, version: None }, Duration::from_secs(1));
            let settings = Settings { server, budget, long_transaction: None, is_sent_whole: false, is_brief: false };
            let migration =
                Migration { statements: split(flavour, sql, Reader::Client).unwrap(), ..Migration::default() };
            assert_eq!(refuse_what_cannot_be_split(settings, &migration).is_err(), is_refused, "{sql}");
        }
    }
}
