//! Follows a twin's figures through the statements, and tells where production's rows must make one fail. A figure is
//! forgotten as soon as a statement may have changed it.

use std::collections::HashMap;

use super::demands::{Conflict, TableFigures};
use super::figures::ColumnFigures;
use crate::model::{Family, TableName};
use crate::snapshot::twin::{KeptAs, Section, Twin};
use crate::sql::operation::{
    Alter, Alteration, ColumnChange, ColumnDefinition, ColumnOption, Constraint, ConstraintKind, Create, Name,
    ObjectKind, OnConflict, Update,
};
use crate::sql::{self, Dialect, Operation, Reader, Statement, StoredCode};
use crate::twin::table::table_name;

pub struct ProductionRows {
    dialect: Dialect,
    code: StoredCode<'static>,
    tables: Vec<Table>,
    /// No statement so far may have been skipped, undone, or told to let bad rows through.
    pub is_exact: bool,
}

struct Table {
    name: TableName,
    figures: TableFigures,
    /// No row has been added to those of `figures`, or taken from them.
    is_counted: bool,
    is_history: bool,
    /// The twin has the rows that production would have.
    is_real: bool,
    has_triggers: bool,
    /// Those that are `NOT VALID`, by their names.
    unvalidated: HashMap<String, Constraint>,
}

impl Table {
    fn new(name: TableName, figures: TableFigures) -> Self {
        let unvalidated = HashMap::new();
        Self { name, figures, is_counted: true, is_history: false, is_real: true, has_triggers: false, unvalidated }
    }

    fn forget(&mut self) {
        (self.figures, self.is_counted) = (TableFigures::default(), false);
    }
}

impl ProductionRows {
    pub fn of(twin: &Twin) -> Self {
        let tables = twin.tables.iter().map(|shape| {
            let kept = twin.kept.get(&shape.name);
            let mut table = Table::new(shape.name.clone(), TableFigures::measured(shape));
            (table.is_history, table.is_real) = (kept == Some(&KeptAs::History), kept.is_some() || shape.rows == 0);
            table.is_counted = !shape.is_guessed;
            table
        });
        let dialect = Dialect(twin.server.flavour);
        let mut rows =
            Self { dialect, code: StoredCode::new(dialect, &|_| None), tables: tables.collect(), is_exact: true };
        // For its routines and its triggers. It has been restored, so it can be split.
        let schema = sql::split(dialect.0, &twin.script(&[Section::Schema, Section::AfterRows]), Reader::Client);
        for statement in schema.iter().flatten().filter(|it| matches!(it.operation(), Operation::Create(_))) {
            rows.run(statement);
        }
        rows
    }

    /// Gives the first thing that the statement asks and the rows do not allow, with its table.
    pub fn run(&mut self, statement: &Statement) -> Option<(TableName, Conflict)> {
        self.is_exact &= !statement.runs_code();
        let mut first = None;
        for operation in self.code.run(&statement.parsed) {
            // What a block or a routine has may be in a branch that is not taken.
            let conflict = self.apply(&operation, operation != *statement.operation());
            let table = operation.table().and_then(|name| self.find(name)).map(|at| self.tables[at].name.clone());
            first = first.or(table.zip(conflict));
        }
        first
    }

    /// Whether the twin has production's own rows in each of these.
    pub fn are_real(&self, tables: &[Name]) -> bool {
        tables.iter().all(|name| self.find(name).is_some_and(|at| self.tables[at].is_real))
    }

    pub fn has_triggers(&self, table: &Name) -> bool {
        self.find(table).is_none_or(|at| self.tables[at].has_triggers)
    }

    /// None for a view, a partition, and a name that several schemas have.
    fn find(&self, name: &Name) -> Option<usize> {
        let mut named = (0..self.tables.len()).filter(|at| name.matches(&self.tables[*at].name));
        named.next().filter(|_| named.next().is_none())
    }

    fn forget_all(&mut self) {
        self.tables.iter_mut().for_each(Table::forget);
    }

    fn may_get_generated_rows(&mut self) {
        self.tables.iter_mut().for_each(|table| (table.is_real, table.is_counted) = (false, false));
    }

    fn apply(&mut self, operation: &Operation, may_be_skipped: bool) -> Option<Conflict> {
        let at = operation.table().and_then(|name| self.find(name));
        match (operation, at) {
            (_, Some(at)) if self.tables[at].is_history => {}
            (Operation::AlterTable(alter), Some(at)) => return self.alter(at, alter, may_be_skipped),
            (Operation::CreateIndex(index), Some(at)) => {
                self.is_exact &= !index.if_not_exists || index.kind != ConstraintKind::Unique;
                return self.constrain(at, &index.as_constraint(), None);
            }
            (Operation::CreateTable(create), None) => {
                let mut table = Table::new(table_name(&create.table, ""), TableFigures::default());
                table.is_counted = create.query.is_none();
                table.is_real = create.query.as_ref().is_none_or(|query| self.are_real(&query.tables));
                self.tables.push(table);
            }
            (Operation::CreateTable(create), Some(at)) if create.replaces => self.tables[at].forget(),
            (Operation::Create(Create { kind: ObjectKind::Trigger | ObjectKind::Rule, .. }), Some(at)) => {
                self.tables[at].has_triggers = true;
            }
            (Operation::RenameTables(pairs), _) => pairs.iter().for_each(|(old, new)| self.rename(old, new)),
            (Operation::Drop(drop), _) if drop.kind == ObjectKind::Table => {
                self.tables.retain(|table| !drop.names.iter().any(|name| name.matches(&table.name)));
            }
            (Operation::Insert(insert), Some(at)) if !self.tables[at].has_triggers => {
                let is_real = insert.query.as_ref().is_none_or(|query| self.are_real(&query.tables));
                let table = &mut self.tables[at];
                (table.is_counted, table.is_real) = (false, table.is_real && is_real);
                if matches!(insert.on_conflict, OnConflict::Update(_) | OnConflict::Replace) {
                    table.forget();
                }
            }
            (Operation::Update(update), Some(at)) if !self.tables[at].has_triggers => {
                self.update(at, update, may_be_skipped)
            }
            (Operation::Update(_), Some(at)) => {
                self.tables[at].figures.forget_values();
                self.may_get_generated_rows();
                // The other tables' figures still explain a failure, but no longer outweigh a success.
                self.is_exact = false;
            }
            (Operation::Set(setting), _) => {
                self.is_exact &= !["sql_mode", "search_path", "database"].contains(&setting.name.as_str());
            }
            (Operation::Rollback | Operation::Savepoint, _) => self.is_exact = false,
            // A delete may cascade to any table.
            (Operation::Delete(_) | Operation::Truncate { .. }, _) => self.forget_all(),
            // A write to a view, or one that fires a trigger, may reach any table.
            (Operation::Insert(_) | Operation::Update(_) | Operation::Unknown, _) => {
                self.forget_all();
                self.may_get_generated_rows();
            }
            _ => {}
        }
        None
    }

    fn rename(&mut self, old: &Name, new: &Name) {
        if let Some(at) = self.find(old) {
            self.tables[at].name = table_name(new, &self.tables[at].name.schema);
        }
    }

    fn update(&mut self, at: usize, Update { rows, assignments }: &Update, may_be_skipped: bool) {
        let reads_real_rows = self.are_real(&rows.sources);
        let table = &mut self.tables[at];
        table.is_real &= reads_real_rows;
        let before = table.figures.clone();
        for assignment in assignments {
            let figures = match &assignment.value.column {
                _ if may_be_skipped || !rows.are_all() || !assignment.is_whole_value => ColumnFigures::default(),
                // MySQL's assignments see those before them, and PostgreSQL's do not.
                Some(source) if assignments.iter().any(|it| it.column.is(source)) => ColumnFigures::default(),
                Some(source) => before.column(source).converted(),
                None => ColumnFigures::filled_with(&assignment.value, before.rows),
            };
            table.figures.set(&assignment.column.name, figures);
        }
    }

    fn alter(&mut self, at: usize, alter: &Alter, may_be_skipped: bool) -> Option<Conflict> {
        if alter.ignores_duplicates {
            self.tables[at].forget();
        }
        // The servers check the constraints last, wherever they stand in the statement.
        let mut actions: Vec<_> = alter.actions.iter().map(|action| &action.kind).collect();
        actions.sort_by_key(|action| {
            matches!(
                action,
                Alteration::AddConstraint(_) | Alteration::AlterColumn { change: ColumnChange::SetNotNull, .. }
            )
        });
        let mut first = None;
        for action in actions {
            first = first.or(self.alteration(at, action, may_be_skipped));
        }
        first
    }

    fn alteration(&mut self, at: usize, action: &Alteration, may_be_skipped: bool) -> Option<Conflict> {
        let table = &mut self.tables[at];
        let figures = &mut table.figures;
        match action {
            Alteration::AddColumn { column, if_not_exists } => {
                if may_be_skipped || (*if_not_exists && figures.has(&column.name.name)) {
                    return None;
                }
                let filled = match (column.default_value(), self.dialect.family()) {
                    _ if is_computed(column) => ColumnFigures::default(),
                    (Some(value), _) => ColumnFigures::filled_with(value, figures.rows),
                    // With a zero or an empty string.
                    (None, Family::Mysql) if column.has(&ColumnOption::NotNull) => {
                        ColumnFigures::constant(figures.rows)
                    }
                    (None, _) => ColumnFigures::all_null(),
                };
                figures.set(&column.name.name, filled);
                return self.constrain_column(at, column);
            }
            Alteration::RedefineColumn { column, definition } => {
                let old = Some(figures.remove(&column.name)).filter(|_| !is_computed(definition)).unwrap_or_default();
                figures.set(&definition.name.name, old);
                let conflict = figures.retype(self.dialect, &definition.name.name, &definition.type_text);
                return conflict.or(self.constrain_column(at, definition));
            }
            Alteration::AlterColumn { column, change: ColumnChange::SetType { type_text, using, .. } } => {
                if let Some(using) = using {
                    let source = using.column.as_ref().map(|source| figures.column(source));
                    // An explicit cast cuts a value that is too long.
                    figures.set(&column.name, ColumnFigures { length: 0, ..source.unwrap_or_default() });
                }
                return figures.retype(self.dialect, &column.name, type_text);
            }
            Alteration::AlterColumn { column, change: ColumnChange::SetNotNull } => {
                return figures.not_null(&column.name);
            }
            Alteration::AddConstraint(constraint) if constraint.is_not_valid => {
                table.unvalidated.extend(constraint.name.iter().map(|name| (name.name.clone(), constraint.clone())));
            }
            Alteration::AddConstraint(constraint) => return self.constrain(at, constraint, None),
            Alteration::ValidateConstraint(name) => {
                let constraint = table.unvalidated.remove(&name.name)?;
                return self.constrain(at, &constraint, None);
            }
            Alteration::DropColumn { column, .. } => drop(figures.remove(&column.name)),
            Alteration::RenameColumn { from, to } => {
                let moved = figures.remove(&from.name);
                figures.set(&to.name, moved);
            }
            Alteration::Rename(new) => table.name = table_name(new, &table.name.schema),
            Alteration::SetSchema(schema) => table.name.schema = schema.name.clone(),
            Alteration::AttachPartition(_) | Alteration::ExchangePartition(_) => {
                table.forget();
                table.is_real = false;
            }
            Alteration::DetachPartition { .. } | Alteration::EmptyPartitions(_) | Alteration::ChangePartitions => {
                table.forget();
            }
            _ => {}
        }
        None
    }

    fn constrain_column(&self, at: usize, column: &ColumnDefinition) -> Option<Conflict> {
        let nulls = self.tables[at].figures.not_null(&column.name.name).filter(|_| column.has(&ColumnOption::NotNull));
        nulls.or_else(|| column.constraints().find_map(|it| self.constrain(at, it, Some(&column.name))))
    }

    /// `own` is the column in whose definition it stands.
    fn constrain(&self, at: usize, constraint: &Constraint, own: Option<&Name>) -> Option<Conflict> {
        let rows_of = |parent: &Name| {
            let parent = &self.tables[self.find(parent)?];
            parent.is_counted.then_some(parent.figures.rows)
        };
        self.tables[at].figures.constrain(self.dialect, constraint, own, rows_of)
    }
}

/// The server gives it its values.
pub fn is_computed(column: &ColumnDefinition) -> bool {
    column.is_serial()
        || column.options.iter().any(|it| matches!(it.kind, ColumnOption::Generated { .. } | ColumnOption::Identity))
}
