//! A column or a function's result has another type, which the application's driver may read differently.

use crate::checks::schema_changes::SchemaChanges;
use crate::model::{Finding, FindingId, Severity};
use crate::verdict::{Evidence, finding, listed};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let SchemaChanges { retyped, retyped_results, .. } = &evidence.results.schema_changes;
    let (owner, part, verbs): (_, _, &[_]) = match (retyped.first(), retyped_results.first()) {
        (Some(first), _) => (&first.table.table, &first.column, &["type", "modify", "change"]),
        (None, Some((function, _))) => (&function.name.table, &function.name.table, &["returns"]),
        (None, None) => return Vec::new(),
    };
    let columns = retyped.iter().map(|it| (format!("{}.{}", it.table, it.column), &it.from, &it.to));
    let results = retyped_results.iter().filter_map(|(old, to)| Some((old.signature(), old.result_type.as_ref()?, to)));
    let changes: Vec<_> = columns.chain(results).collect();
    let described = changes.iter().map(|(object, from, to)| format!("{object} ({from} to {to})"));
    let mut found = finding(
        FindingId::ChangedType,
        Severity::Warning,
        format!("the type changes of {}", listed(described)),
        "check that the running version's driver and code can read the new type",
    );
    let place = evidence.statement_to_blame(evidence.all_files(), &[owner], &[part], verbs);
    found.locations.extend(place.and_then(|place| evidence.location(place, format!("changes {part}"))));
    found.objects = changes.into_iter().map(|(object, ..)| object).collect();
    vec![found]
}
