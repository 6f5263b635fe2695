//! The stored code that may use a table.

use super::table::Table;
use crate::engine::Routine;
use crate::sql::whole_rows::Code;

/// Each function's name and source, with what it is to the table.
pub fn using(table: &Table) -> Vec<(&str, &str, Code)> {
    let (schema, name) = (&table.schema, table.name.table.to_lowercase());
    let returns_its_rows = |routine: &&Routine| {
        routine.result_type.as_deref().is_some_and(|it| it.trim_start_matches("SETOF ") == table.sql())
    };
    let returning = schema.routines.iter().filter(returns_its_rows);
    let mut found: Vec<_> =
        returning.filter_map(|it| Some((it.name.table.as_str(), it.code.as_deref()?, Code::ReturnsItsRows))).collect();
    // A body is that of all routines of one name.
    for (function, code) in schema.routine_bodies.iter().chain(&schema.other_routine_bodies) {
        let namesakes: Vec<_> = schema.routines.iter().filter(|it| it.name.table.to_lowercase() == *function).collect();
        let is_found = !namesakes.is_empty() && namesakes.iter().all(|it| returns_its_rows(it) && it.code.is_some());
        found.extend((!is_found && code.to_lowercase().contains(&name)).then_some((
            &**function,
            &**code,
            Code::Routine,
        )));
    }
    found.sort_by_key(|(function, ..)| *function);
    let triggers = table.triggers().into_iter().map(|it| (&*it.object.definition, &*it.object.code, Code::OwnTrigger));
    triggers.chain(found).collect()
}
