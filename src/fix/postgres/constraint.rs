//! Constraints and `NOT NULL`, with their scans outside the strong lock.

use std::slice::from_ref;

use super::index::{self, Build, REPLACEMENT};
use super::new_index::NewIndex;
use super::preconditions::{block, stop_if};
use super::quoting::{DIALECT, literal};
use super::retry::locking;
use super::table::{OnTable, Table, TableIndex};
use crate::engine::{Column, Constraint, ConstraintKind};
use crate::fix::rewrite::{Part, Placement, Rewrite, Step, derived_name, derived_sql, indented};
use crate::fix::settings::Settings;
use crate::sql::operation::{self, Name};

/// PL/pgSQL that does nothing when it is run again.
fn unless_there(table: &str, name: &str, sql: &str) -> String {
    format!(
        "IF NOT EXISTS (SELECT FROM pg_constraint
               WHERE conrelid = {}::regclass AND conname = {}) THEN
    {};
END IF",
        literal(table),
        literal(name),
        indented(DIALECT, sql, 4)
    )
}

fn is_validated(OnTable { table, object: Constraint { name, .. } }: &OnTable<Constraint>) -> Option<String> {
    let (table, name) = (literal(table), literal(name));
    Some(format!("(SELECT convalidated FROM pg_constraint WHERE conrelid = to_regclass({table}) AND conname = {name})"))
}

/// A condition on the column's row in `pg_attribute`.
pub fn of_column(table: &Table, column: &Column, condition: &str) -> String {
    let (table, name) = (literal(table.sql()), literal(&column.name));
    format!("(SELECT {condition} FROM pg_attribute\n WHERE attrelid = to_regclass({table}) AND attname = {name})")
}

pub fn validation(table: &str, name: &str) -> Step {
    let validate = format!("ALTER TABLE {table} VALIDATE CONSTRAINT {name}");
    Step::transaction(Part::new("Checks the old rows while reads and writes go on.", validate))
}

/// The author's own `VALIDATE CONSTRAINT`, in a transaction that still holds the lock of an earlier statement.
pub fn after_a_commit(table: &Table, name: &Name) -> Rewrite {
    Rewrite {
        summary: format!("validates {} in a transaction of its own", name.text),
        prepare: vec![validation(table.sql(), &name.text)],
        placement: Placement::AheadOrAfter(vec![name.name.clone()]),
        ..Rewrite::default()
    }
}

/// A check that is not valid yet fails every update of a row that breaks it. The original would roll back on such a row,
/// so the script looks for one before it adds anything.
fn no_row_breaks(table: &str, condition: &str, rule: &str) -> Part {
    let message = format!("A row of {table} breaks {rule}; mend it, and run this again");
    let check = stop_if(&format!("EXISTS (SELECT FROM {table} WHERE NOT {condition})"), &message);
    block("Looks for a row that breaks the rule before anything changes.", &[check])
}

/// `written` is the check as its author has it.
pub fn check(constraint: &OnTable<Constraint>, written: &operation::Constraint) -> Rewrite {
    let violation_check = match &written.kind {
        operation::ConstraintKind::Check(condition) => {
            Some(no_row_breaks(&constraint.table, &format!("({})", condition.text), &constraint.sql))
        }
        _ => None,
    };
    Rewrite { violation_check, ..not_valid(constraint, &written.definition) }
}

/// A check or a foreign key.
pub fn not_valid(constraint: &OnTable<Constraint>, definition: &str) -> Rewrite {
    let OnTable { table, object: Constraint { sql: name, .. } } = constraint;
    let add = format!("ALTER TABLE {table} ADD CONSTRAINT {name}\n    {definition} NOT VALID");
    Rewrite {
        abandon: vec![format!("ALTER TABLE {table} DROP CONSTRAINT IF EXISTS {name}")],
        summary: format!("adds {name} NOT VALID, and validates it afterwards"),
        swap: vec![Part::new(
            "NOT VALID holds for new rows at once, and needs no scan.",
            unless_there(table, &constraint.name, &add),
        )],
        finish: vec![validation(table, name)],
        is_done: is_validated(constraint),
        locks: Some(table.clone()),
        ..Rewrite::default()
    }
}

pub fn refuse_deferrable(Constraint { sql, timing, .. }: &Constraint) -> Result<(), String> {
    match timing.is_empty() {
        true => Ok(()),
        false => Err(format!("until it becomes the DEFERRABLE key {sql}, its new index would check each row at once")),
    }
}

/// The index takes the constraint's name.
pub fn using_index(constraint: &OnTable<Constraint>, index: &str) -> String {
    let OnTable { table, object: Constraint { sql: name, timing, .. } } = constraint;
    let kind = if constraint.kind == ConstraintKind::PrimaryKey { "PRIMARY KEY" } else { "UNIQUE" };
    format!("ALTER TABLE {table} ADD CONSTRAINT {name} {kind} USING INDEX {index}{timing}")
}

/// A primary key or a unique constraint. One that replaces its namesake is built beside it.
pub fn key(settings: Settings, constraint: &OnTable<Constraint>, index: &TableIndex, is_name_taken: bool) -> Rewrite {
    let mut build = Build::of_definition(index, &[]);
    if is_name_taken {
        build = build.under_another_name(index, REPLACEMENT);
    }
    let add = unless_there(&constraint.table, &constraint.name, &using_index(constraint, &build.name.0));
    Rewrite {
        summary: format!("builds the index of {} concurrently, and adds the constraint USING INDEX", constraint.sql),
        prepare: index::steps(settings, from_ref(&build)),
        new_index: Some(NewIndex { index: index.clone(), is_valid: index::are_valid(from_ref(&build)) }),
        abandon: vec![build.abandon()],
        runs_once: is_name_taken,
        is_done: is_validated(constraint),
        swap: vec![Part::new("The index is there, so the constraint needs no scan.", add)],
        placement: Placement::AheadOrAfter(index.details.columns.clone()),
        locks: Some(constraint.table.clone()),
        ..Rewrite::default()
    }
}

/// A key or a foreign key of a partitioned table, which takes neither `USING INDEX` nor `NOT VALID`. It comes after the
/// rewrites that give each partition its own, and adopts those.
pub fn on_partitioned(constraint: &OnTable<Constraint>) -> Rewrite {
    let OnTable { table, object: Constraint { sql: name, definition, .. } } = constraint;
    let add = format!("ALTER TABLE {table} ADD CONSTRAINT {name} {definition}");
    Rewrite {
        is_done: is_validated(constraint),
        summary: format!("adds {name} to {table} once each partition has it"),
        swap: vec![Part::new(
            "Each partition has it by now, so this scans nothing.",
            unless_there(table, &constraint.name, &add),
        )],
        locks: Some(table.clone()),
        ..Rewrite::default()
    }
}

/// A valid check of this kind spares `SET NOT NULL` its scan.
pub struct NotNullCheck {
    name: String,
    pub add: String,
    pub validate: Step,
    /// In this order, and not in one statement, which would drop the check first.
    pub set_and_drop: [String; 2],
}

impl NotNullCheck {
    /// `stem` is the column's name, and `column` the same as SQL.
    pub fn new(table: &Table, stem: &str, column: &str) -> Self {
        let (stem, table) = (format!("{}_{stem}", table.name.table), table.sql());
        let name = derived_sql(DIALECT, &stem, "is_set");
        let add = format!("ALTER TABLE {table} ADD CONSTRAINT {name} CHECK ({column} IS NOT NULL) NOT VALID");
        Self {
            add,
            validate: validation(table, &name),
            set_and_drop: [
                format!("ALTER TABLE {table} ALTER COLUMN {column} SET NOT NULL"),
                format!("ALTER TABLE {table} DROP CONSTRAINT {name}"),
            ],
            name: derived_name(&stem, "is_set"),
        }
    }
}

pub fn not_null(settings: Settings, table: &Table, column: &Column) -> Rewrite {
    let sql = &column.details.sql;
    let NotNullCheck { name, add, validate, set_and_drop: [set, drop] } = NotNullCheck::new(table, &column.name, sql);
    let words = format!("A check stands in for NOT NULL on {sql} until it is validated.");
    let mut add = locking(settings, table.sql(), vec![Part::new(&words, unless_there(table.sql(), &name, &add))]);
    let check = no_row_breaks(table.sql(), &format!("({sql} IS DISTINCT FROM NULL)"), &format!("NOT NULL on {sql}"));
    add.parts.insert(0, check);
    Rewrite {
        abandon: vec![drop.clone()],
        is_done: Some(of_column(table, column, "attnotnull")),
        summary: format!("validates a check on {sql}, which spares SET NOT NULL its scan"),
        prepare: vec![add, validate],
        swap: vec![Part::new("The valid check spares this its scan.", set), Part::new("", drop)],
        placement: Placement::AheadOrAfter(vec![column.name.clone()]),
        locks: Some(table.sql().to_owned()),
        ..Rewrite::default()
    }
}
