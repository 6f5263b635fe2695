//! The stored code that may use a table.

use super::table::Table;
use crate::sql::whole_rows::Code;

/// Each function's name and source, with what it is to the table.
pub fn using(table: &Table) -> Vec<(&str, &str, Code)> {
    let (schema, name) = (&table.schema, table.name.table.to_lowercase());
    let returns_its_rows = |function: &str| {
        let namesakes = schema.routines.iter().filter(|it| it.name.table.to_lowercase() == function);
        namesakes.filter_map(|it| it.result_type.as_deref()).any(|it| it.trim_start_matches("SETOF ") == table.sql())
    };
    let mut found: Vec<_> = (schema.routine_bodies.iter().chain(&schema.other_routine_bodies))
        .filter_map(|(function, code)| match returns_its_rows(function) {
            true => Some((function.as_str(), code.as_str(), Code::ReturnsItsRows)),
            false => code.to_lowercase().contains(&name).then_some((function, code, Code::Routine)),
        })
        .collect();
    found.sort_by_key(|(function, ..)| *function);
    let triggers = table.triggers().into_iter().map(|it| (&*it.object.definition, &*it.object.code, Code::OwnTrigger));
    triggers.chain(found).collect()
}
