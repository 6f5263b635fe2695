//! The migrations name roles that the snapshot does not know, so the rehearsal cannot show that production has them.

use crate::model::{Finding, FindingId, Severity};
use crate::verdict::{Evidence, finding, listed};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let roles = &evidence.seen.stub_roles;
    if roles.is_empty() {
        return Vec::new();
    }
    let message =
        format!("the migrations name roles that the snapshot does not, and stubs stood in for them: {}", listed(roles));
    vec![finding(FindingId::StubRole, Severity::Warning, message, "check that they exist in production")]
}
