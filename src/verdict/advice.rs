//! What to do instead of a statement that made queries wait, in words. The scripts are `fix`'s.

use super::Evidence;
use crate::migrations::Tool;
use crate::model::{Family, Finding};
use crate::rehearsal::StatementId;
use crate::sql::Statement;
use crate::sql::operation::{
    Alteration, ColumnChange, ColumnDefinition, ColumnOption, ConstraintKind, MaintenanceCommand, ObjectKind, Operation,
};

/// How a statement came to do harm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Harm {
    /// The statement that took the lock is slow.
    SlowStatement,
    /// The lock was kept while other statements ran.
    KeptLock,
    HeldRows,
    /// The statement waited for the lock, and queries queued behind.
    Queue,
}

/// What PostgreSQL does under a lock. Of several in one statement, the advice is for the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SlowWork {
    Index,
    UniqueIndex,
    Reindex,
    Refresh,
    Vacuum,
    Cluster,
    AttachPartition,
    NewType,
    GeneratedColumn,
    ComputedDefault,
    NotNull,
    ForeignKey,
    Check,
    UniqueKey,
    PrimaryKey,
}

impl SlowWork {
    /// Also in its blocks of code.
    pub(super) fn of(statement: &Statement) -> Option<Self> {
        let of_operation = |operation: &Operation| match operation {
            Operation::CreateIndex(index) if index.kind == ConstraintKind::Unique => Some(Self::UniqueIndex),
            Operation::CreateIndex(_) => Some(Self::Index),
            Operation::Maintain(maintenance) => match maintenance.command {
                MaintenanceCommand::Reindex => Some(Self::Reindex),
                MaintenanceCommand::Refresh => Some(Self::Refresh),
                MaintenanceCommand::Vacuum | MaintenanceCommand::VacuumFull => Some(Self::Vacuum),
                MaintenanceCommand::Cluster => Some(Self::Cluster),
                MaintenanceCommand::Analyze | MaintenanceCommand::Optimize => None,
            },
            _ => operation.table_changes().filter_map(Self::of_change).min(),
        };
        statement.operations().filter_map(of_operation).min()
    }

    fn of_change(change: &Alteration) -> Option<Self> {
        match change {
            Alteration::AttachPartition(_) => Some(Self::AttachPartition),
            Alteration::AlterColumn { change: ColumnChange::SetType { .. }, .. } => Some(Self::NewType),
            Alteration::AlterColumn { change: ColumnChange::SetNotNull, .. } => Some(Self::NotNull),
            Alteration::AddConstraint(constraint) => Self::of_constraint(&constraint.kind),
            Alteration::AddColumn { column, .. } => Self::of_column(column),
            _ => None,
        }
    }

    /// A constant default is stored once, and rewrites no row.
    fn of_column(column: &ColumnDefinition) -> Option<Self> {
        let of_option = |option: &ColumnOption| match option {
            ColumnOption::Identity | ColumnOption::Generated { is_stored: true } => Some(Self::GeneratedColumn),
            ColumnOption::Default(value) if !value.calls.is_empty() => Some(Self::ComputedDefault),
            ColumnOption::Constraint(constraint) => Self::of_constraint(&constraint.kind),
            _ => None,
        };
        let serial = column.is_serial().then_some(Self::ComputedDefault);
        column.options.iter().filter_map(|it| of_option(&it.kind)).chain(serial).min()
    }

    fn of_constraint(kind: &ConstraintKind) -> Option<Self> {
        match kind {
            ConstraintKind::ForeignKey { .. } => Some(Self::ForeignKey),
            ConstraintKind::Check(_) => Some(Self::Check),
            ConstraintKind::Unique => Some(Self::UniqueKey),
            ConstraintKind::PrimaryKey => Some(Self::PrimaryKey),
            _ => None,
        }
    }

    fn advice(self) -> &'static str {
        match self {
            Self::Index => "use CREATE INDEX CONCURRENTLY, outside a transaction",
            Self::UniqueIndex => "use CREATE UNIQUE INDEX CONCURRENTLY, outside a transaction",
            Self::Reindex => "use REINDEX ... CONCURRENTLY, outside a transaction",
            Self::Refresh => "use REFRESH MATERIALIZED VIEW CONCURRENTLY, which needs a unique index on {table}",
            Self::Vacuum => "use plain VACUUM, or pg_repack to give the space back without the lock",
            Self::Cluster => "use pg_repack, which reorders the table without the lock",
            Self::AttachPartition => {
                "first give the partition, and any default partition of {table}, a valid CHECK constraint that matches \
                 the bounds, so that no scan is needed"
            }
            Self::NewType => {
                "add a column of the new type to {table}, keep it in step with a trigger, backfill it in batches, and \
                 then swap the two"
            }
            Self::GeneratedColumn => {
                "add a plain column to {table}, fill new rows with a trigger or a default, and backfill in batches"
            }
            Self::ComputedDefault => {
                "add the column to {table} with no default or a constant one, then set the default, and backfill in \
                 batches"
            }
            Self::NotNull => {
                "give {table} a CHECK (... IS NOT NULL) NOT VALID, validate it in a later transaction, and then SET \
                 NOT NULL, which needs no scan"
            }
            Self::ForeignKey | Self::Check => {
                "add the constraint to {table} NOT VALID, and VALIDATE CONSTRAINT in a later transaction"
            }
            Self::UniqueKey | Self::PrimaryKey => {
                "build the index on {table} with CREATE UNIQUE INDEX CONCURRENTLY, and then add the constraint USING \
                 INDEX"
            }
        }
    }

    fn has_rewrite(self) -> bool {
        !matches!(self, Self::Vacuum | Self::Cluster | Self::AttachPartition | Self::GeneratedColumn)
    }
}

/// The words, with `{table}` for the statement's table, and whether `fix` has a rewrite for this kind of statement.
type Advice = (&'static str, bool);

fn on_postgres(statement: &Statement, harm: Harm, is_partitioned: bool) -> Advice {
    match (harm, SlowWork::of(statement)) {
        (Harm::Queue, _) => {
            ("SET lock_timeout to a fraction of the budget before this statement, and retry it when it times out", true)
        }
        (Harm::HeldRows, _) => (
            "change the rows of {table} in small batches, and commit each before any slow work",
            changes_rows(statement),
        ),
        (Harm::KeptLock, _) => (
            "a lock lasts until its transaction ends: commit before the slow statement, or move that to a migration of \
             its own",
            true,
        ),
        (Harm::SlowStatement, Some(SlowWork::Index | SlowWork::UniqueIndex)) if is_partitioned => (
            "create the index ON ONLY {table}, build one on each partition with CREATE INDEX CONCURRENTLY, and attach \
             each with ALTER INDEX ... ATTACH PARTITION",
            true,
        ),
        (Harm::SlowStatement, Some(work)) => (work.advice(), work.has_rewrite()),
        (Harm::SlowStatement, None) => {
            ("do the slow work before taking the lock, or on a copy that is then swapped in", false)
        }
    }
}

fn on_mysql(statement: &Statement, harm: Harm) -> Advice {
    let copies = |operation: &Operation| match operation {
        Operation::Insert(insert) => insert.query.is_some(),
        Operation::CreateTable(table) => table.query.is_some(),
        _ => false,
    };
    match harm {
        Harm::Queue => (
            "SET lock_wait_timeout to a fraction of the budget before this statement, and retry it when it times out",
            true,
        ),
        Harm::HeldRows if statement.operations().any(copies) => (
            "copy in small ranges of the primary key and commit each, since the rows that are read stay locked until \
             the commit",
            false,
        ),
        Harm::HeldRows => (
            "change the rows of {table} in small ranges of the primary key, and commit each before any slow work",
            changes_rows(statement),
        ),
        _ if matches!(statement.operation(), Operation::LockTables(_)) => {
            ("UNLOCK TABLES before the slow work, or do without the lock", false)
        }
        Harm::KeptLock => ("a lock lasts until its transaction ends: commit before the slow statement", false),
        Harm::SlowStatement if statement.effect.may_change_schema() => (
            "add ALGORITHM=INSTANT or LOCK=NONE, so that the server refuses rather than blocks; where it refuses, \
             change a shadow table of {table}, keep it in step with triggers, copy in batches and swap with one RENAME \
             TABLE, as gh-ost and pt-online-schema-change do",
            true,
        ),
        Harm::SlowStatement => {
            ("change the rows in small batches, or move {table} to InnoDB, which locks rows and not the table", false)
        }
    }
}

fn changes_rows(statement: &Statement) -> bool {
    matches!(statement.operation(), Operation::Update(_) | Operation::Delete(_))
}

/// Whether `migration-gate fix` knows the tool's layout.
pub fn fix_can_write(tool: Tool) -> bool {
    use Tool::*;
    [Plain, Flyway, GolangMigrate, Goose, Dbmate, Sqlx, Diesel, Prisma, Drizzle, SqlMigrate].contains(&tool)
}

/// Whether it needs a lock that stops queries, however briefly.
pub fn asks_for_strong_lock(statement: &Statement) -> bool {
    let is_weak = |change: &Alteration| {
        matches!(change, Alteration::ValidateConstraint(_) | Alteration::AttachPartition(_))
            || matches!(change, Alteration::AlterColumn { change: ColumnChange::SetStatistics, .. })
    };
    match statement.operation() {
        alter @ Operation::AlterTable(_) => !alter.is_concurrent() && !alter.table_changes().all(is_weak),
        Operation::Drop(drop) => drop.kind == ObjectKind::Table,
        other => matches!(other, Operation::Truncate { .. } | Operation::RenameTables(_) | Operation::LockTables(_)),
    }
}

impl Evidence<'_> {
    pub(super) fn advised(&self, finding: Finding, place: StatementId, harm: Harm) -> Finding {
        let Some(statement) = self.statement(place) else {
            return Finding {
                fix: "commit before slow work, and change large tables in small steps".into(),
                ..finding
            };
        };
        let table = statement.operation().table();
        let mut partitioned = self.results.before.relations.values().filter(|it| !it.partitions.is_empty());
        let (words, has_rewrite) = match statement.dialect.family() {
            Family::Postgres => {
                on_postgres(statement, harm, table.is_some_and(|name| partitioned.any(|it| name.matches(&it.name))))
            }
            Family::Mysql => on_mysql(statement, harm),
        };
        let mut fix = words.replace("{table}", table.map_or("the table", |name| &name.text));
        let is_in_files = self.plan.command.is_none() && fix_can_write(self.plan.tool);
        if has_rewrite && is_in_files && (!statement.runs_code() || harm == Harm::Queue) {
            fix += "; `migration-gate fix` writes such a rewrite, if it can prove it on the snapshot";
        }
        Finding { fix, ..finding }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Flavour;
    use crate::sql::{Reader, split};

    #[test]
    fn the_advice_is_for_the_slowest_work_of_a_statement() {
        for (sql, expected) in [
            ("DO $$ BEGIN CREATE UNIQUE INDEX ON t (a); END $$", Some(SlowWork::UniqueIndex)),
            ("ALTER TABLE t ALTER a SET NOT NULL, ALTER b TYPE bigint", Some(SlowWork::NewType)),
            ("ALTER TABLE t ADD type int DEFAULT 1 CHECK (f(a))", Some(SlowWork::Check)),
            ("ALTER TABLE t ADD a uuid DEFAULT gen_random_uuid() UNIQUE", Some(SlowWork::ComputedDefault)),
            ("ALTER TABLE t ADD a bigserial", Some(SlowWork::ComputedDefault)),
            ("ALTER TABLE t ADD a int GENERATED ALWAYS AS (b) STORED", Some(SlowWork::GeneratedColumn)),
            ("ALTER TABLE t ALTER a SET DEFAULT random()", None),
        ] {
            assert_eq!(SlowWork::of(&split(Flavour::Postgres, sql, Reader::Client).unwrap()[0]), expected, "{sql}");
        }
    }
}
