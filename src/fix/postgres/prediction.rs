//! The facts around a statement that was not watched, as far as its text and the earlier schema give them.

use super::facts::Facts;
use super::quoting::DIALECT;
use super::table::{OnTable, Table, TableIndex};
use crate::engine::{self, Column, ColumnDetails, Index, IndexDetails, Relation, Schema};
use crate::fix::operations::target;
use crate::fix::rewrite::{derived_name, derived_sql};
use crate::sql::Statement;
use crate::sql::operation::{Alteration, ColumnChange, Constraint, ConstraintKind, Name, ObjectKind, Operation};
use crate::support::text::listed;

/// None unless it makes or rebuilds indexes, or adds one constraint, on a table with no partitions or children. `earlier`
/// is all that the release runs before it, and `settings` what its own file sets.
pub fn predict(
    statement: &Statement,
    earlier: &[&Statement],
    settings: &[Statement],
    schema: &Schema,
) -> Option<Facts> {
    let (name, operation) = (target(statement)?, statement.operation());
    let before = table(name, matches!(operation, Operation::Maintain(it) if it.kind == ObjectKind::Index), schema)?;
    let mut facts = Facts { after: before.clone(), before, timeouts: timeouts(settings), ..Facts::default() };
    match (operation, &operation.table_changes().collect::<Vec<_>>()[..]) {
        (Operation::Maintain(_), _)
            if !facts.before.attachments.iter().any(|it| it.definition.starts_with("EXCLUDE")) => {}
        (Operation::CreateIndex(create), _) => {
            let own = create.name.clone().unwrap_or_default();
            facts.after.indexes.push(new_index(name, &own, create.kind == ConstraintKind::Unique, String::new()));
        }
        (_, [Alteration::AlterColumn { column, change: ColumnChange::SetNotNull }]) => require(&mut facts, column),
        (_, [Alteration::AddConstraint(constraint)]) => {
            let is_untouched = earlier.iter().all(|it| it.parsed.tables.iter().all(|other| !other.is(&name.name)));
            let own =
                constraint.name.clone().or_else(|| default_name(&facts.before, constraint).filter(|_| is_untouched))?;
            add_constraint(&mut facts, name, own, constraint)?;
        }
        _ => return None,
    }
    Some(facts)
}

fn table(name: &Name, is_of_an_index: bool, schema: &Schema) -> Option<Table> {
    let is_it = |it: &&Relation| {
        name.schema.as_ref().map_or(it.is_on_search_path, |own| *own == it.name.schema)
            && if is_of_an_index {
                it.indexes.iter().any(|own| own.name == name.name)
            } else {
                it.name.table == name.name
            }
    };
    let mut relation = schema.relations.values().find(is_it)?.clone();
    let has_children = schema.relations.values().any(|it| it.parents.contains(&relation.name));
    if has_children || !relation.partitions.is_empty() {
        return None;
    }
    relation.details.sql = if is_of_an_index { DIALECT.table(&relation.name) } else { name.text.clone() };
    let known = |mut index: Index| {
        (index.details.id, index.details.sql) = (index.name.clone(), index.name.clone());
        TableIndex { index, ..TableIndex::default() }
    };
    Some(Table { indexes: relation.indexes.iter().cloned().map(known).collect(), relation, ..Table::default() })
}

fn timeouts(settings: &[Statement]) -> Vec<(String, String)> {
    let value = |name: &str| {
        let set = settings.iter().rev().find_map(|it| match it.operation() {
            Operation::Set(setting) if setting.name == name => Some(setting),
            _ => None,
        });
        Some((name.to_owned(), set?.value.clone().filter(|value| value != "0")?))
    };
    ["lock_timeout", "statement_timeout"].into_iter().filter_map(value).collect()
}

/// With an empty name, the server chooses one.
fn new_index(table: &Name, name: &Name, is_unique: bool, definition: String) -> TableIndex {
    let prefix = table.schema.as_ref().map(|schema| DIALECT.name(schema) + ".").unwrap_or_default();
    let details =
        IndexDetails { sql: prefix + &name.text, bare_sql: name.text.clone(), definition, ..IndexDetails::default() };
    let index = Index { name: name.name.clone(), is_unique, details: Box::new(details), ..Index::default() };
    TableIndex { index, table: table.text.clone(), has_storage: true, fingerprint: None }
}

fn require(facts: &mut Facts, name: &Name) {
    for (table, is_required) in [(&mut facts.before, false), (&mut facts.after, true)] {
        let details = Box::new(ColumnDetails { sql: name.text.clone(), is_required, ..ColumnDetails::default() });
        table.relation.columns.retain(|it| it.name != name.name);
        table.relation.columns.push(Column { name: name.name.clone(), details, ..Column::default() });
    }
}

fn add_constraint(facts: &mut Facts, table: &Name, name: Name, written: &Constraint) -> Option<()> {
    let kind = match written.kind {
        ConstraintKind::Check(_) => engine::ConstraintKind::Check,
        ConstraintKind::ForeignKey { .. } => engine::ConstraintKind::ForeignKey,
        ConstraintKind::Unique => engine::ConstraintKind::Unique,
        ConstraintKind::PrimaryKey => engine::ConstraintKind::PrimaryKey,
        _ => return None,
    };
    if matches!(written.kind, ConstraintKind::Unique | ConstraintKind::PrimaryKey) {
        // Any option of a key would belong in its index's definition.
        let columns = format!("({})", listed(written.columns.iter().map(|it| &it.text)));
        let bare = |text: &str| text.to_lowercase().split_whitespace().collect::<String>();
        bare(&written.definition).strip_suffix(&bare(&columns)).filter(|it| ["unique", "primarykey"].contains(it))?;
        facts.after.indexes.push(new_index(table, &name, true, columns));
    }
    for column in written.columns.iter().filter(|_| written.kind == ConstraintKind::PrimaryKey) {
        if facts.before.column(&column.name).is_none_or(|it| it.is_nullable) {
            require(facts, column);
        }
    }
    let object = engine::Constraint {
        id: String::new(),
        name: name.name,
        sql: name.text,
        kind,
        definition: written.definition.clone(),
        condition: None,
        is_valid: !written.is_not_valid,
        is_inherited: false,
        index: String::new(),
        timing: String::new(),
        comment: None,
        columns: Vec::new(),
    };
    facts.after.constraints.push(OnTable { table: table.text.clone(), object });
    Some(())
}

/// What the server calls a constraint that has no name. None where it would shorten or number that.
fn default_name(table: &Table, constraint: &Constraint) -> Option<Name> {
    let own = || constraint.columns.iter().map(|it| it.name.as_str()).collect();
    let (columns, suffix): (Vec<_>, _) = match &constraint.kind {
        ConstraintKind::Unique => (own(), "key"),
        ConstraintKind::ForeignKey { .. } => (own(), "fkey"),
        ConstraintKind::Check(condition) => {
            let used: Vec<_> =
                table.columns.iter().map(|it| it.name.as_str()).filter(|it| condition.has_word(it)).collect();
            (if used.len() == 1 { used } else { Vec::new() }, "check")
        }
        _ => (Vec::new(), "pkey"),
    };
    let stem = [&[table.name.table.as_str()], &columns[..]].concat().join("_");
    let name = format!("{stem}_{suffix}");
    let is_taken = table.relation.constraints.contains(&name) || table.indexes.iter().any(|it| it.name == name);
    (name == derived_name(&stem, suffix) && !is_taken).then(|| Name {
        schema: None,
        text: derived_sql(DIALECT, &stem, suffix),
        name,
    })
}
