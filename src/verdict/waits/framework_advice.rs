//! Advice in the words of Django, Rails and Alembic, whose users do not write the SQL that a finding shows.

use crate::model::{Family, Finding, FindingId};
use crate::rehearsal::{Framework, StatementId};
use crate::sql::Statement;
use crate::sql::operation::{Alteration, ColumnChange, ColumnOption};
use crate::verdict::Evidence;
use crate::verdict::advice::{Harm, SlowWork};

/// What there is advice for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Topic {
    Index,
    UniqueConstraint,
    ForeignKey,
    Check,
    NotNull,
    KeptLock,
    Backfill,
    Removal,
    Rename,
    RequiredColumn,
}

impl Evidence<'_> {
    pub(super) fn advised_in_own_words(&self, finding: Finding, place: StatementId, harm: Harm) -> Finding {
        let topic = self.statement(place).and_then(|statement| topic_of_wait(statement, harm));
        match self.seen.command.framework.zip(topic) {
            Some((framework, topic)) => Finding { fix: advice(framework, topic), ..finding },
            None => self.advised(finding, place, harm),
        }
    }
}

/// Puts the framework's way before the advice that a `breaking` finding has, which also says how to accept it.
pub fn add_to_breaks(evidence: &Evidence, findings: &mut [Finding]) {
    let Some(framework) = evidence.seen.command.framework else { return };
    for finding in findings.iter_mut().filter(|finding| finding.is(FindingId::Breaking)) {
        let is_blamed = |it: &&Statement| finding.locations.first().is_some_and(|at| at.sql == it.excerpt);
        let changes =
            evidence.seen.command_statements.iter().filter(is_blamed).flat_map(|it| it.operation().table_changes());
        if let Some(topic) = changes.filter_map(topic_of_break).min() {
            finding.fix = format!("{}. In general: {}", advice(framework, topic), finding.fix);
        }
    }
}

fn topic_of_wait(statement: &Statement, harm: Harm) -> Option<Topic> {
    let adds_a_column = statement.operation().table_changes().any(|it| matches!(it, Alteration::AddColumn { .. }));
    match (harm, statement.dialect.family()) {
        (Harm::HeldRows, _) => Some(Topic::Backfill),
        // MySQL commits each schema change, and has none of these forms.
        (Harm::Queue, _) | (_, Family::Mysql) => None,
        (Harm::KeptLock, Family::Postgres) => Some(Topic::KeptLock),
        (Harm::SlowStatement, Family::Postgres) => match SlowWork::of(statement).filter(|_| !adds_a_column)? {
            SlowWork::Index | SlowWork::UniqueIndex => Some(Topic::Index),
            SlowWork::UniqueKey => Some(Topic::UniqueConstraint),
            SlowWork::ForeignKey => Some(Topic::ForeignKey),
            SlowWork::Check => Some(Topic::Check),
            SlowWork::NotNull => Some(Topic::NotNull),
            _ => None,
        },
    }
}

fn topic_of_break(change: &Alteration) -> Option<Topic> {
    match change {
        Alteration::DropColumn { .. } => Some(Topic::Removal),
        Alteration::RenameColumn { .. } => Some(Topic::Rename),
        Alteration::RedefineColumn { column, definition } if !column.is(&definition.name.name) => Some(Topic::Rename),
        Alteration::AddColumn { column, .. } => column.has(&ColumnOption::NotNull).then_some(Topic::RequiredColumn),
        Alteration::AlterColumn { change: ColumnChange::SetNotNull | ColumnChange::DropDefault, .. } => {
            Some(Topic::RequiredColumn)
        }
        _ => None,
    }
}

fn advice(framework: Framework, topic: Topic) -> String {
    match framework {
        Framework::Django => format!("in Django, {}", django(topic)),
        Framework::Rails => format!("in Rails, {}", rails(topic)),
        Framework::Alembic => format!("in Alembic, {}", alembic(topic)),
    }
}

fn django(topic: Topic) -> &'static str {
    match topic {
        Topic::Index => {
            "use `AddIndexConcurrently` from `django.contrib.postgres.operations`, in a migration of its own with \
             `atomic = False`; declare the index in `Meta.indexes`, not with `db_index=True`. A unique index needs \
             `RunSQL('CREATE UNIQUE INDEX CONCURRENTLY ...')` there"
        }
        Topic::UniqueConstraint => {
            "wrap the operation in `SeparateDatabaseAndState`, in a migration with `atomic = False`, and give it two \
             `RunSQL`: `CREATE UNIQUE INDEX CONCURRENTLY`, then `ADD CONSTRAINT ... UNIQUE USING INDEX`"
        }
        Topic::ForeignKey => {
            "wrap the operation in `SeparateDatabaseAndState` with a `RunSQL` that adds the key `NOT VALID`, and run \
             `VALIDATE CONSTRAINT` in the next migration"
        }
        Topic::Check => {
            "use `AddConstraintNotValid` from `django.contrib.postgres.operations`, and `ValidateConstraint` in the \
             next migration"
        }
        Topic::NotNull => {
            "first add a `CheckConstraint` with `isnull=False` by `AddConstraintNotValid`, then `ValidateConstraint` \
             in the next migration; after that the `AlterField` needs no scan"
        }
        Topic::KeptLock => {
            "a migration is one transaction, so the lock lasts to its end: move the `RunPython`, or whatever is \
             slow, to a migration of its own"
        }
        Topic::Backfill => {
            "change the rows in a migration of its own with `atomic = False`, a small range of primary keys at a time"
        }
        Topic::Removal => {
            "take two releases: first make the column nullable and put the `RemoveField` in \
             `SeparateDatabaseAndState(state_operations=[...])`; drop the column with `RunSQL` in the next"
        }
        Topic::Rename => "rename only the field, and keep the column's name with `db_column`",
        Topic::RequiredColumn => {
            "give the field `db_default` (from Django 5.0 on) or `null=True`, since `default` is not kept in the \
             database"
        }
    }
}

fn rails(topic: Topic) -> &'static str {
    match topic {
        Topic::Index => {
            "give `add_index` the option `algorithm: :concurrently`, in a migration of its own with \
             `disable_ddl_transaction!`"
        }
        Topic::UniqueConstraint => {
            "use `add_index` with `unique: true, algorithm: :concurrently`, in a migration of its own with \
             `disable_ddl_transaction!`, and then `add_unique_constraint` with `using_index:`"
        }
        Topic::ForeignKey => {
            "give `add_foreign_key` the option `validate: false`, and call `validate_foreign_key` in the next migration"
        }
        Topic::Check => {
            "give `add_check_constraint` the option `validate: false`, and call `validate_check_constraint` in the \
             next migration"
        }
        Topic::NotNull => {
            "first `add_check_constraint` for `IS NOT NULL` with `validate: false`; in the next migration, \
             `validate_check_constraint` and then `change_column_null`"
        }
        Topic::KeptLock => {
            "a migration is one transaction, so the lock lasts to its end: move the slow work to a migration of its \
             own with `disable_ddl_transaction!`"
        }
        Topic::Backfill => {
            "change the rows with `in_batches`, in a migration of its own with `disable_ddl_transaction!`"
        }
        Topic::Removal => {
            "add the column to the model's `ignored_columns` and deploy that; `remove_column` in the next"
        }
        Topic::Rename => "keep the column's name, and give the model an `alias_attribute`",
        Topic::RequiredColumn => "give the column a `default:`, or leave out `null: false` until all code writes it",
    }
}

fn alembic(topic: Topic) -> &'static str {
    match topic {
        Topic::Index => {
            "give `op.create_index` the argument `postgresql_concurrently=True`, inside \
             `with op.get_context().autocommit_block():`"
        }
        Topic::UniqueConstraint => {
            "use `op.create_index(..., unique=True, postgresql_concurrently=True)` inside \
             `with op.get_context().autocommit_block():`, then `op.execute` an `ADD CONSTRAINT ... UNIQUE USING INDEX`"
        }
        Topic::ForeignKey | Topic::Check => {
            "create the constraint with `postgresql_not_valid=True`, then `op.execute` its `VALIDATE CONSTRAINT` \
             inside `with op.get_context().autocommit_block():`"
        }
        Topic::NotNull => {
            "first `op.create_check_constraint` for `IS NOT NULL` with `postgresql_not_valid=True`, and validate it \
             inside `with op.get_context().autocommit_block():`; after that `op.alter_column` needs no scan"
        }
        Topic::KeptLock => {
            "all revisions share one transaction, so the lock lasts to the end of the last: put the slow work \
             inside `with op.get_context().autocommit_block():`, or give it a revision of its own and set \
             `transaction_per_migration=True` in `env.py`"
        }
        Topic::Backfill => {
            "change the rows inside `with op.get_context().autocommit_block():`, a small range of primary keys \
             at a time"
        }
        Topic::Removal => "take the column out of the model and deploy that; `op.drop_column` in the next release",
        Topic::Rename => "rename only the attribute, and keep the column's name as `mapped_column`'s first argument",
        Topic::RequiredColumn => "give the column a `server_default`, since `default` is not kept in the database",
    }
}
