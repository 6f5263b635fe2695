//! The rehearsal ran on another flavour or version than production's, and verdicts differ by both.

use crate::model::{Finding, FindingId, Server, Severity};
use crate::snapshot::image_advice::newer_archive_advice;
use crate::snapshot::{Format, Snapshot};
use crate::verdict::{Evidence, finding};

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
    vec![finding(FindingId::ServerMismatch, Severity::Warning, message, way_out(evidence.snapshot, expected))]
}

fn way_out(snapshot: Option<&Snapshot>, expected: Server) -> String {
    let Some(snapshot) = snapshot else { return format!("rehearse on a clone that runs {}", expected.flavour) };
    let advice = match (snapshot.header.format, expected.version) {
        _ if !Snapshot::is_supported(expected) => {
            return format!("the gate cannot watch {expected}; look up in its manual how these statements lock there");
        }
        (Format::Archive { reader }, Some(version)) if version.major < reader => {
            newer_archive_advice(expected, reader, &snapshot.extensions.with_types())
        }
        _ => snapshot.image_advice(expected),
    };
    format!("to rehearse on production's server, {advice}")
}
