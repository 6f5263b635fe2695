//! A file ends inside a transaction. Its client would report success, and the server would roll the work back.

use super::{Evidence, finding};
use crate::model::{Finding, FindingId, Severity};
use crate::rehearsal::StatementId;

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let files = evidence.seen.files.iter().zip(&evidence.plan.migrations).enumerate();
    let found = files.filter(|(_, (run, _))| run.left_open).map(|(file, (run, migration))| {
        let message = format!("{} ends inside a transaction, so its last statements were rolled back", migration.name);
        let mut finding = finding(FindingId::OpenTransaction, Severity::Warning, message, "end the file with COMMIT");
        finding
            .locations
            .extend(evidence.location(StatementId { file, statement: run.committed }, "never committed, from here on"));
        finding
    });
    found.collect()
}
