//! The objects on which some statements could have had an effect. No other's queries are tried again, so that a run's
//! time follows the change and not the size of the schema.

use std::collections::HashSet;

use super::code::{add_users, operations_in};
use super::focus::{Focus, may_move_a_counter, writes_the_catalog};
use super::parents_and_children::foreign_keys;
use crate::checks::requests::Writes;
use crate::checks::transition::Transition;
use crate::engine::{Relation, Schema};
use crate::sql::operation::{Alteration, Grant, ObjectKind, Scope};
use crate::sql::{Dialect, Operation, Statement};

/// Set to anything, it has every object tried, which is how the tests show that no verdict is lost.
const TRY_ALL_VARIABLE: &str = "MIGRATION_GATE_TRY_ALL";

pub enum Affected {
    All,
    /// By their names without the schema, in lower case.
    Only(HashSet<String>),
}

/// Whether all that the statements can do shows in the catalog's rows on tables, or in the tables' own rows. Grants,
/// settings, types and code do not.
pub fn stay_on_tables(statements: &[&Statement], schema: &Schema) -> bool {
    let stays = |operation: &Operation| match operation {
        Operation::AlterTable(_) => !operation.table_changes().any(|it| {
            matches!(
                it,
                Alteration::DropColumn { cascades: true, .. } | Alteration::DropConstraint { cascades: true, .. }
            )
        }),
        Operation::Alter(alter) => alter.kind == ObjectKind::Index,
        Operation::Drop(drop) => matches!(drop.kind, ObjectKind::Table | ObjectKind::Index) && !drop.cascades,
        Operation::Set(setting) => setting.scope != Scope::Global,
        Operation::CallFunction(function) => {
            !may_move_a_counter(operation) && !schema.routines.iter().any(|it| function.is(&it.name.table))
        }
        Operation::Insert(_) | Operation::Update(_) | Operation::Delete(_) | Operation::Merge(_) => {
            !writes_the_catalog(operation)
        }
        Operation::Create(_)
        | Operation::Grant(_)
        | Operation::Block
        | Operation::CallProcedure(_)
        | Operation::Prepare { .. }
        | Operation::Execute(_)
        | Operation::Other
        | Operation::Unknown => false,
        Operation::CreateTable(_)
        | Operation::CreateIndex(_)
        | Operation::RenameTables(_)
        | Operation::Comment
        | Operation::Maintain(_)
        | Operation::Truncate { .. }
        | Operation::Select
        | Operation::LockRows(_)
        | Operation::LockTables(_)
        | Operation::UnlockTables
        | Operation::Begin
        | Operation::Commit
        | Operation::Rollback
        | Operation::Savepoint => true,
    };
    std::env::var_os(TRY_ALL_VARIABLE).is_none() && statements.iter().flat_map(|it| it.operations()).all(stays)
}

/// After any other, an old name may lead to a view or to another server, and the queries must know that first.
pub fn keep_names(statements: &[&Statement], schema: &Schema) -> bool {
    let moves_a_name = |change: &Alteration| match change {
        Alteration::SetOptions(options) => options.iter().any(|(name, _)| name == "engine"),
        _ => matches!(
            change,
            Alteration::Rename(_)
                | Alteration::RenameColumn { .. }
                | Alteration::SetSchema(_)
                | Alteration::AttachPartition(_)
        ),
    };
    let keeps = |operation: &Operation| match operation {
        Operation::RenameTables(_) => false,
        Operation::CreateTable(table) => !schema.relations.keys().any(|name| table.table.is(&name.table)),
        _ => !operation.table_changes().any(moves_a_name),
    };
    stay_on_tables(statements, schema) && statements.iter().flat_map(|it| it.operations()).all(keeps)
}

impl Affected {
    pub fn includes(&self, name: &str) -> bool {
        match self {
            Self::All => true,
            Self::Only(names) => names.contains(&name.to_lowercase()),
        }
    }

    /// By the text alone, for the states in between, of which no catalog is read.
    pub fn by_text(statements: &[&Statement], schema: &Schema, dialect: Dialect) -> Self {
        let focus = Focus::on(dialect, statements, schema);
        Self::around(schema.relations.values().filter(|it| focus.is_on(it)).collect(), Vec::new(), schema, dialect)
    }

    /// By the text, by the catalog's differences, and by the tables that were written.
    pub fn at_the_end(statements: &[&Statement], transition: Transition, dialect: Dialect) -> Self {
        let Transition { before, after: now, requests, .. } = transition;
        // An event trigger may take rights away at any change of the schema.
        let may_revoke = |body: &String| {
            let revokes =
                |it: &Operation| matches!(it, Operation::Grant(Grant { is_revoke: true, .. }) | Operation::Unknown);
            operations_in(dialect, body, "revoke").iter().any(revokes)
        };
        if !stay_on_tables(statements, before)
            || before.routine_bodies.values().any(may_revoke)
            || before.routine_bodies != now.routine_bodies
        {
            return Self::All;
        }
        let focus = Focus::on(dialect, statements, before);
        let writes = Writes::of(requests, dialect, &[before, now]);
        let has_changed = |relation: &&Relation| {
            focus.is_on(relation)
                || now.relations.get(&relation.name).is_none_or(|later| !later.is_same_as(relation))
                || !writes.to(&relation.name).is_empty()
        };
        // Code may use a name that is new, such as a table that now comes first on the search path.
        let new = now.relations.keys().filter(|name| !before.relations.contains_key(name));
        let new = new.map(|name| name.table.clone()).collect();
        Self::around(before.relations.values().filter(has_changed).collect(), new, before, dialect)
    }

    /// Those that `changed`, their children, and all whose code or whose deletes lead to one of those.
    fn around(changed: Vec<&Relation>, mut names: Vec<String>, schema: &Schema, dialect: Dialect) -> Self {
        let parents: HashSet<_> = changed.iter().map(|it| &it.name).collect();
        let children =
            schema.relations.values().filter(|it| it.foreign_keys.iter().any(|key| parents.contains(&key.parent)));
        names.extend(changed.iter().copied().chain(children).map(|it| it.name.table.clone()));

        let of_relations = schema
            .relations
            .values()
            .map(|it| (&it.name.table, format!("{} {} {}", it.code, it.depends_on, it.expressions())));
        let of_routines = schema.routine_bodies.iter().map(|(name, body)| (name, body.clone()));
        let code: Vec<_> = of_relations.chain(of_routines).filter(|(_, code)| !code.trim().is_empty()).collect();
        // What these use cannot be read.
        let is_dynamic = |code: &str| {
            operations_in(dialect, code, "execute")
                .iter()
                .any(|it| matches!(it, Operation::Unknown | Operation::Execute(_)))
        };
        let triggers =
            schema.relations.values().flat_map(|table| table.triggers().map(|it| (&table.name.table, &it.code)));
        names.extend(
            triggers.chain(&schema.routine_bodies).filter(|(_, code)| is_dynamic(code)).map(|(name, _)| name.clone()),
        );
        names.extend(schema.routines.iter().filter(|it| it.code.is_none()).map(|it| it.name.table.clone()));

        let deletes = foreign_keys(schema).map(|(child, key)| (&key.parent.table, child.name.table.as_str()));
        add_users(dialect, &mut names, code.iter().map(|(name, code)| (*name, code.as_str())).chain(deletes));
        Self::Only(names.iter().map(|name| name.to_lowercase()).collect())
    }
}
