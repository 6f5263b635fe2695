//! The gate did not see each of a command's statements.

use crate::model::{Finding, FindingId, Severity};
use crate::rehearsal::SampledBecause;
use crate::verdict::{Evidence, finding};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let Some(why) = evidence.seen.command.sampled else { return Vec::new() };
    let (cause, fix) = match why {
        SampledBecause::DirectConnection => (
            "a connection to the clone did not go through the gate's proxy",
            "have the command connect where DATABASE_URL says, and leave MIGRATION_GATE_PROXY unset",
        ),
        SampledBecause::Unreadable => (
            "the gate's proxy could not read one of the command's connections, and let it pass unchanged",
            "have the command use no TLS of its own, as DATABASE_URL says; the gate adds TLS on the way to the clone",
        ),
        SampledBecause::RefusedCertificate => (
            "the command refused the certificate of the gate's proxy, and connected to the clone directly",
            "have the command not check the certificate; the gate checks the clone's, as the clone's URL says",
        ),
        SampledBecause::LongQuery => (
            "the command sent several statements in one query, which was longer than the gate reads",
            "send the statements one by one",
        ),
    };
    let mut found = finding(FindingId::SampledBlame, Severity::Warning, format!("blame was sampled: {cause}"), fix);
    found.notes.push("waits were measured as always, but a finding may show the wrong statement, or none".into());
    if why.hides_transactions() {
        found.notes.push("the states between the statements were not checked".into());
    }
    vec![found]
}
