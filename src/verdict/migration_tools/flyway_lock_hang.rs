//! Flyway would hang. It holds its advisory lock in a transaction on a second connection, and a concurrent index build
//! waits for every older transaction to end. The gate sends the file without that connection, so it sees no wait.

use crate::migrations::Wrapping;
use crate::model::{Finding, FindingId, Severity};
use crate::rehearsal::StatementId;
use crate::sql::operation::MaintenanceCommand;
use crate::sql::{Operation, Statement};
use crate::verdict::{Evidence, finding};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let migrations = evidence.plan.migrations.iter().enumerate();
    let exposed = migrations.filter(|(_, it)| evidence.plan.has_transactional_lock && it.wrapping == Wrapping::None);
    let found = exposed.filter_map(|(file, migration)| {
        let statement = migration.statements.iter().position(builds_concurrently)?;
        let mut finding = finding(
            FindingId::FlywayLockHang,
            Severity::Error,
            format!("Flyway would hang for ever in {}, behind the transaction that holds its own lock", migration.name),
            "set `flyway.postgresql.transactional.lock=false` for the deploy (in Spring Boot, \
             `spring.flyway.postgresql.transactional-lock=false`)",
        );
        finding.notes.push(
            "if the deploy sets it where the gate does not look, or runs Flyway before 9.1.2, say so with \
             `migrations: { settings: { postgresql.transactional.lock: false } }`"
                .into(),
        );
        let label = "waits for every older transaction, Flyway's included";
        finding.locations.extend(evidence.location(StatementId { file, statement }, label));
        Some(finding)
    });
    found.collect()
}

/// `DROP INDEX CONCURRENTLY` waits only for the transactions that use the table.
fn builds_concurrently(statement: &Statement) -> bool {
    match statement.operation() {
        Operation::CreateIndex(index) => index.is_concurrent,
        Operation::Maintain(it) => it.command == MaintenanceCommand::Reindex && it.is_concurrent,
        _ => false,
    }
}
