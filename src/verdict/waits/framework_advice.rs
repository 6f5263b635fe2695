//! Advice in the words of Django, Rails and Alembic, whose users do not write the SQL that a finding shows.

use crate::model::{Finding, FindingId, Flavour};
use crate::rehearsal::{BlockedQuery, Framework, StatementId};
use crate::sql::Dialect;
use crate::sql::tokens::Tokens;
use crate::verdict::Evidence;
use crate::verdict::advice::Harm;

/// What there is advice for.
#[derive(Clone, Copy)]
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
    pub(super) fn advised_in_own_words(
        &self,
        finding: Finding,
        place: StatementId,
        block: &BlockedQuery,
        harm: Harm,
    ) -> Finding {
        let mut found = self.advised(finding, place, block, harm);
        if let (Some(framework), Some(statement), Some(clone)) =
            (self.seen.command.framework, self.statement(place), self.clone)
            && let Some(topic) = topic_of_wait(clone.server.flavour, &statement.sql, harm)
        {
            found.fix = advice(framework, topic);
        }
        found
    }
}

/// Puts the framework's way before the advice that a `breaking` finding has, which also says how to accept it.
pub fn add_to_breaks(evidence: &Evidence, findings: &mut [Finding]) {
    let Some((framework, clone)) = evidence.seen.command.framework.zip(evidence.clone) else { return };
    for finding in findings.iter_mut().filter(|finding| finding.is(FindingId::Breaking)) {
        let tokens = finding.locations.first().map(|location| Dialect(clone.server.flavour).tokens(&location.sql));
        if let Some(topic) = tokens.and_then(|tokens| topic_of_break(&tokens)) {
            finding.fix = format!("{}. In general: {}", advice(framework, topic), finding.fix);
        }
    }
}

fn topic_of_wait(flavour: Flavour, sql: &str, harm: Harm) -> Option<Topic> {
    let tokens = Dialect(flavour).tokens(sql);
    let has = |word: &str| tokens.contains(&[word]);
    let adds = |word: &str| tokens.starts_with(&["alter", "table"]) && has("add") && has(word) && !has("column");
    match harm {
        Harm::HeldRows => Some(Topic::Backfill),
        // MySQL commits each schema change, and has none of these forms.
        _ if flavour != Flavour::Postgres => None,
        Harm::Queue => None,
        Harm::KeptLock => Some(Topic::KeptLock),
        Harm::SlowStatement if tokens.starts_with(&["create"]) && has("index") => Some(Topic::Index),
        Harm::SlowStatement if adds("unique") => Some(Topic::UniqueConstraint),
        Harm::SlowStatement if adds("foreign") => Some(Topic::ForeignKey),
        Harm::SlowStatement if adds("check") => Some(Topic::Check),
        Harm::SlowStatement => (tokens.contains(&["set", "not", "null"]) && !has("type")).then_some(Topic::NotNull),
    }
}

fn topic_of_break(tokens: &Tokens) -> Option<Topic> {
    let requires_a_value =
        tokens.contains(&["not", "null"]) && (tokens.contains(&["add"]) || tokens.contains(&["set"]));
    if tokens.contains(&["drop", "column"]) {
        Some(Topic::Removal)
    } else if tokens.contains(&["rename", "column"]) {
        Some(Topic::Rename)
    } else {
        let is_about_a_column = tokens.starts_with(&["alter", "table"]) && !tokens.contains(&["constraint"]);
        (is_about_a_column && (requires_a_value || tokens.contains(&["drop", "default"])))
            .then_some(Topic::RequiredColumn)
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
