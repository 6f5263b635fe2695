//! The server rejected a statement, or the team's own command failed.

use super::{Evidence, finding};
use crate::engine::{ErrorKind, HIDDEN};
use crate::model::{Finding, FindingId, Severity, Status};
use crate::rehearsal::{FailureReason, Rejected, StatementId};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let stops = evidence.seen.files.iter().enumerate().filter_map(|(file, run)| Some((file, run.stop.as_ref()?)));
    let found = stops.map(|(file, stop)| {
        let (statement, what, rejection) = match stop {
            FailureReason::Rejected { statement, what, rejection } => (*statement, what, rejection),
            FailureReason::Exited(status) => {
                return command_failed(evidence, status);
            }
        };
        let label = match what {
            Rejected::Statement => "the server rejected this",
            Rejected::Commit => "the commit after this was rejected",
            Rejected::Bookkeeping => "what the tool sends beside this, its history or a callback, was rejected",
        };
        let location = evidence.location(StatementId { file, statement }, label);
        let at = location.as_ref().map(|location| format!("{}:{}: ", location.file, location.line)).unwrap_or_default();
        let message = format!("{at}{} (SQLSTATE {})", rejection.text(evidence.show_values), rejection.sqlstate);
        let sql = evidence.statement(StatementId { file, statement }).map_or("", |it| it.sql.as_str());
        if let Some(finding) = super::clone::clone_gap::instead_of_failure(evidence, rejection, sql, &message) {
            return Finding { locations: Vec::from_iter(location), ..finding };
        }
        let fix = match rejection.cause {
            ErrorKind::Data => "production's rows do not allow this; fix them in an earlier migration",
            ErrorKind::LockTimeout => "the statement gave up on a lock, as it may in production; retry it in a loop",
            ErrorKind::Deadlock => {
                "under traffic this can deadlock; retry it, or take its locks first and in the application's order"
            }
            ErrorKind::NeedsNoTransaction => "move this statement out of the transaction",
            ErrorKind::Cancelled if evidence.role.is_some() => {
                "the role's own timeout ended it; raise that for the migration"
            }
            _ if evidence.role.is_some() && rejection.sqlstate == "42501" => {
                "grant the role this right, or send the statement as another; if production's role has it, \
                take the snapshot with its owners, grants and roles"
            }
            _ => "fix the statement; it would fail in production too",
        };
        let mut finding = finding(FindingId::MigrationFailed, Severity::Error, message, fix);
        finding.sqlstate = Some(rejection.sqlstate.clone());
        finding.notes.extend(
            location
                .as_ref()
                .filter(|_| rejection.lines_down > 0)
                .map(|it| format!("the server points at line {}", it.line + rejection.lines_down)),
        );
        let has_detail = rejection.cause == ErrorKind::Data && rejection.message != rejection.full_message;
        if !evidence.show_values && (has_detail || rejection.message.contains(HIDDEN)) {
            finding.notes.push("what may be a row's values is hidden; pass --show-values to see them".into());
        }
        finding.notes.extend(evidence.half_applied());
        finding.locations.extend(location);
        finding.objects.push(evidence.file_name(file).to_owned());
        finding
    });
    found.collect()
}

/// The server's message may quote a row, so only its SQLSTATE is given. The command's own output has the rest.
fn command_failed(evidence: &Evidence, status: &str) -> Finding {
    let command = &evidence.seen.command;
    let step = command.steps.last().filter(|step| step.status == Status::Failed);
    let within = step.map(|step| format!(" in {}", step.name)).unwrap_or_default();
    let message = format!("the migration command failed ({status}){within}");
    let mut found = finding(FindingId::MigrationFailed, Severity::Error, message, "its own output, above, says why");
    if let Some((place, sqlstate)) = &command.rejected {
        found.locations.extend(evidence.location(*place, format!("the server rejected this (SQLSTATE {sqlstate})")));
        found.sqlstate = Some(sqlstate.clone());
    }
    found
}
