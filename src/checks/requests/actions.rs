//! What one operation asks for in each table that it names.

use super::{Action, CopyTarget, Name, Rows, Value};

use crate::sql::operation::{
    self, Alteration, Assignment, ColumnChange, ColumnDefinition, Expression, ObjectKind, OnConflict, Operation,
    Output, Query,
};

pub fn of(operation: &Operation) -> Vec<(Name, Action)> {
    let on = |table: &operation::Name, actions: Vec<Action>| {
        actions.into_iter().map(|action| (Name::stated(table), action)).collect::<Vec<_>>()
    };
    match operation {
        Operation::CreateTable(create) if !create.is_temporary => {
            let columns: Vec<_> = create.columns.iter().map(|column| column.name.clone()).collect();
            let copy = create.query.as_ref().map(|query| copy(query, &columns));
            on(
                &create.table,
                [create.replaces.then_some(Action::Drop), Some(Action::Create), copy].into_iter().flatten().collect(),
            )
        }
        Operation::Drop(drop) if drop.kind == ObjectKind::Table && !drop.is_temporary => {
            drop.names.iter().map(|table| (Name::stated(table), Action::Drop)).collect()
        }
        Operation::RenameTables(pairs) => {
            pairs.iter().map(|(old, new)| (Name::stated(old), Action::Rename(Name::stated(new)))).collect()
        }
        Operation::AlterTable(alter) => {
            let ignoring = alter.ignores_duplicates.then_some(Action::AlterIgnoringDuplicates);
            let actions = alter.actions.iter().flat_map(|action| alteration(&alter.name, &action.kind));
            on(&alter.name, ignoring.into_iter().chain(actions).collect())
        }
        Operation::Truncate { tables, cascades, .. } => {
            tables.iter().map(|table| (Name::stated(table), Action::Truncate { cascades: *cascades })).collect()
        }
        Operation::Insert(insert) => {
            let own = insert.query.as_ref().map_or(Action::Insert, |query| copy(query, &insert.columns));
            let actions = match &insert.on_conflict {
                OnConflict::Fail | OnConflict::Skip => vec![own],
                OnConflict::Update(assignments) => [own].into_iter().chain(updates(assignments, Rows::Some)).collect(),
                OnConflict::Replace if insert.query.is_some() => vec![Action::ReplaceByCopy, own],
                OnConflict::Replace => vec![Action::Delete(Rows::Some), own],
            };
            on(&insert.table, actions)
        }
        Operation::Update(update) => on(&update.rows.table, updates(&update.assignments, rows(&update.rows)).collect()),
        Operation::Delete(picked) => on(&picked.table, vec![Action::Delete(rows(picked))]),
        _ => Vec::new(),
    }
}

fn lower(name: &operation::Name) -> String {
    name.name.to_lowercase()
}

fn rows(rows: &operation::Rows) -> Rows {
    if rows.are_all() { Rows::All } else { Rows::Some }
}

fn value(expression: &Expression) -> Value {
    Value { words: expression.words.clone(), is_plain: expression.column.is_some() }
}

fn updates(assignments: &[Assignment], rows: Rows) -> impl Iterator<Item = Action> {
    assignments.iter().map(move |it| Action::Update { column: lower(&it.column), value: value(&it.value), rows })
}

/// `columns` are those that the statement lists for the query's outputs.
fn copy(query: &Query, columns: &[operation::Name]) -> Action {
    let mut values = Vec::new();
    for (at, output) in query.outputs.iter().enumerate() {
        let Output::Value { value: expression, alias } = output else { continue };
        let name = columns.get(at).map(lower).or_else(|| Some(alias.as_ref()?.to_lowercase()));
        values.extend(name.map(|name| (CopyTarget::Column(name), value(expression))));
        values.extend(columns.is_empty().then(|| (CopyTarget::Position(at), value(expression))));
    }
    Action::Copy(values)
}

fn alteration(table: &operation::Name, change: &Alteration) -> Vec<Action> {
    vec![match change {
        Alteration::AddColumn { column, .. } => {
            Action::AddColumn { column: lower(&column.name), has_default: column.default_value().is_some() }
        }
        Alteration::DropColumn { column, .. } => Action::DropColumn(lower(column)),
        Alteration::RenameColumn { from, to } => Action::RenameColumn(lower(from), lower(to)),
        Alteration::RedefineColumn { column, definition } => {
            let (old, new) = (lower(column), lower(&definition.name));
            let renamed = (old != new).then(|| Action::RenameColumn(old, new.clone()));
            let redefined = Action::Redefine { column: new, using: None, definition: definition.clone() };
            return renamed.into_iter().chain([redefined]).collect();
        }
        Alteration::AlterColumn { column, change: ColumnChange::SetType { type_text, collation, using } } => {
            let options = Vec::from_iter(collation.clone());
            let definition = ColumnDefinition { name: column.clone(), type_text: type_text.clone(), options };
            Action::Redefine { column: lower(column), using: using.as_ref().map(value), definition }
        }
        Alteration::Rename(to) => Action::Rename(Name::stated(to)),
        Alteration::SetSchema(schema) => Action::Rename(Name { schema: Some(lower(schema)), table: lower(table) }),
        Alteration::ConvertCharset => Action::ConvertCharset,
        _ => return Vec::new(),
    }]
}

/// Whether foreign keys go unchecked after it.
pub fn switches_checks_off(operation: &Operation) -> bool {
    let is_on = |value: &String| {
        value.starts_with('@') || ["1", "on", "true", "origin"].contains(&value.to_lowercase().as_str())
    };
    match operation {
        Operation::Set(setting) => {
            ["foreign_key_checks", "session_replication_role"].contains(&setting.name.as_str())
                && !setting.value.as_ref().is_none_or(is_on)
        }
        _ => operation.table_changes().any(|it| matches!(it, Alteration::SetTriggerEnabled { is_enabled: false, .. })),
    }
}
