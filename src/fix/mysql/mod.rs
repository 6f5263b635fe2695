//! The rewrites for MySQL and MariaDB.

mod batches;
mod change;
mod conversion;
mod facts;
mod fingerprint;
mod guard;
mod online;
mod percona;
mod procedure;
mod rename;
mod row_change;
mod script;
mod session;
mod shadow_foreign_keys;
mod shadow_new_keys;
mod shadow_rows;
mod shadow_table;
mod shadow_triggers;
mod table;

pub use facts::Facts;
pub use online::retried;
pub use percona::OnlineSchemaChange;

use super::operations::Rename;
use super::request::Request;
use super::rewrite::Rewritten;
use super::suspects::Charge;
use crate::sql::operation::Operation;

pub fn rewrite(request: &Request, facts: &Facts) -> Rewritten {
    let operation = request.statement.operation();
    let rewrite = match (operation, Rename::of(operation)) {
        (_, Some(rename)) if request.is(Charge::Breaks) => Some(rename::expand(request, facts, &rename)?),
        (Operation::Update(_) | Operation::Delete(_), _) if request.is_slow() => {
            Some(row_change::rewrite(request, facts)?)
        }
        (Operation::AlterTable(_) | Operation::CreateIndex(_), None) => match &facts.change {
            Some(change) if change.online.is_some() => online::rewrite(request, change),
            Some(change) if request.is_slow() => Some(shadow_table::rewrite(request, facts, change)?),
            _ => None,
        },
        _ => None,
    };
    Ok(rewrite.map(|rewrite| vec![rewrite.into()]))
}
