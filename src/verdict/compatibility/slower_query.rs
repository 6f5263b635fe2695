//! One of the application's queries takes far longer on the new schema.

use crate::model::{Finding, FindingId, Severity};
use crate::verdict::{Evidence, finding};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let results = &evidence.results.workload;
    let found = results.slower.iter().map(|query| {
        let [before, after] = [query.before, query.after].map(|time| time.as_secs_f64() * 1000.0);
        let message = format!(
            "query `{}` took {before:.1} ms before the migration, and takes {after:.1} ms after it",
            query.name
        );
        let mut found = finding(
            FindingId::SlowerQuery,
            Severity::Warning,
            message,
            "keep the index that it uses, or build the new one before dropping the old",
        );
        let tables: Vec<_> = query.tables.iter().map(String::as_str).collect();
        let place = evidence.statement_to_blame(evidence.all_files(), &tables, &["drop index"], &["drop index"]);
        found.locations.extend(place.and_then(|place| evidence.location(place, "may be the cause")));
        Finding { objects: vec![query.object.clone()], ..found }
    });
    found.collect()
}
