//! The sizes that `--rows` gives, and guesses for the other tables of a schema that has no rows.

use std::collections::HashMap;

use anyhow::Result;

use super::table_named;
use crate::model::{Events, TableName};
use crate::snapshot::twin::Twin;
use crate::support::error::bad_input;
use crate::support::text::counted;
use crate::twin::table::Table;

/// Enough for every query to find a row, and too few to say anything of time.
const GUESSED_ROWS: u64 = 1000;

pub struct Wanted {
    by_table: HashMap<TableName, u64>,
    for_the_rest: Option<u64>,
}

impl Wanted {
    pub fn of(tables: &[Table], given: &[(String, u64)]) -> Result<Self> {
        let mut wanted = Self { by_table: HashMap::new(), for_the_rest: None };
        for (name, rows) in given {
            match name.as_str() {
                "*" => wanted.for_the_rest = Some(*rows),
                name => drop(wanted.by_table.insert(table_named(tables, name, "--rows")?, *rows)),
            }
        }
        Ok(wanted)
    }

    pub fn apply(&self, twin: &mut Twin, tables: &[Table], events: &Events) -> Result<()> {
        if let Some(table) = twin.kept.keys().find(|table| self.by_table.contains_key(table)) {
            return Err(bad_input!("the rows of {table} are kept as they are, so --rows cannot give their number"));
        }
        let is_schema_alone = twin.generated_tables().next().is_none();
        let mut guessed = 0;
        for (shape, table) in twin.tables.iter_mut().zip(tables).filter(|(it, _)| !twin.kept.contains_key(&it.name)) {
            let was_empty = shape.rows == 0;
            match self.by_table.get(&shape.name).copied().or(self.for_the_rest.filter(|_| was_empty)) {
                Some(rows) => shape.rows = rows,
                None if is_schema_alone => (shape.rows, shape.is_guessed) = (GUESSED_ROWS, true),
                None => {}
            }
            guessed += usize::from(shape.is_guessed);
            if was_empty && shape.rows > 0 {
                let has_bounded = table.leaves.iter().any(|partition| !partition.is_default);
                for (partition, real) in shape.partitions.iter_mut().zip(&table.leaves) {
                    partition.rows = u64::from(!real.is_default || !has_bounded);
                }
            }
        }
        if guessed > 0 {
            let tables = counted(guessed, "table");
            events
                .note(format!("the snapshot has no rows, so {tables} get {GUESSED_ROWS}; --rows gives the real sizes"));
        }
        Ok(())
    }
}
