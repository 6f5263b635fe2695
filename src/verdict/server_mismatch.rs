//! The rehearsal ran on another flavour or version than production's, and verdicts differ by both.

use super::{Evidence, finding};
use crate::report::{Finding, Severity};
use crate::server::Server;

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let origin = evidence.snapshot.and_then(|snapshot| snapshot.header.origin);
    let Some(expected) = origin.or(evidence.flavour.map(|flavour| Server { flavour, version: None })) else {
        return Vec::new();
    };
    let Some(clone) = evidence.clone.filter(|clone| !clone.server.fits(expected)) else { return Vec::new() };
    let source = if origin.is_some() { "comes from" } else { "is for" };
    let message = format!(
        "the snapshot {source} {expected}, but the rehearsal ran on {}; the same statement may lock differently there",
        clone.server
    );
    let tag = expected.series().map_or_else(|| "VERSION".to_owned(), |series| series.to_string());
    vec![finding(
        "server-mismatch",
        Severity::Warning,
        message,
        format!("rehearse on production's server: --image {}:{tag}", expected.flavour.id()),
    )]
}
