//! The tables and columns that a dump's statements name.

use crate::model::TableName;
use crate::sql::Operation;
use crate::sql::operation::{Alteration, Constraint, ConstraintKind, Name};
use crate::sql::postgres::quote;

/// A table with the list of columns that follows it, if any.
#[derive(Debug)]
pub struct Columns {
    /// Its schema is empty where the statement gives none.
    pub table: TableName,
    pub columns: Vec<String>,
}

impl Columns {
    fn new(table: &Name, columns: &[Name]) -> Self {
        let table = TableName { schema: table.schema.clone().unwrap_or_default(), table: table.name.clone() };
        Self { table, columns: columns.iter().map(|column| column.name.clone()).collect() }
    }

    /// Those of a `COPY` or an `INSERT`.
    pub fn written_by(operation: &Operation) -> Option<Self> {
        let Operation::Insert(insert) = operation else { return None };
        Some(Self::new(&insert.table, &insert.columns))
    }

    pub fn quoted_table(&self) -> String {
        match self.table.schema.as_str() {
            "" => quote(&self.table.table),
            schema => format!("{}.{}", quote(schema), quote(&self.table.table)),
        }
    }

    pub fn quoted_columns(&self) -> String {
        self.columns.iter().map(|name| quote(name)).collect::<Vec<_>>().join(", ")
    }

    pub fn shown(&self) -> String {
        format!("{}.{}", self.table.schema, self.table.table).trim_start_matches('.').to_owned()
    }
}

/// The two ends of an `ALTER TABLE ... FOREIGN KEY`.
pub fn foreign_key(operation: &Operation) -> Option<(Columns, Columns)> {
    operation.table_changes().find_map(|change| match change {
        Alteration::AddConstraint(key @ Constraint { kind: ConstraintKind::ForeignKey { parent }, .. }) => {
            Some((Columns::new(operation.table()?, &key.columns), Columns::new(parent, &key.parent_columns)))
        }
        _ => None,
    })
}
