//! A statement that blocks for longer the more rows it meets, and met too few on the clone to be rewritten. A sample or a
//! twin may have far fewer than production.

use super::request::Request;
use crate::model::LARGE_TABLE;
use crate::sql::operation::MaintenanceCommand::{Cluster, VacuumFull};
use crate::sql::operation::Operation;
use crate::support::text::counted;

/// Completes "the statement ...". None where it is harmless at any size.
pub fn why(request: &Request, is_on_a_twin: bool, is_slow_with_more_rows: impl Fn() -> bool) -> Option<String> {
    let (operation, in_table, changed) = (request.statement.operation(), request.rows, request.work.rows);
    if matches!(operation, Operation::Maintain(it) if matches!(it.command, Cluster | VacuumFull)) {
        return Some("blocks queries while it copies its table, and has no rewrite".into());
    }
    let (changes_rows, is_large) =
        (matches!(operation, Operation::Update(_) | Operation::Delete(_)), in_table >= LARGE_TABLE);
    let since = match () {
        () if changes_rows && is_on_a_twin && changed == 0 => "it matches no row of the twin".into(),
        () if changes_rows && is_large && changed >= LARGE_TABLE / 10 => {
            format!("it changes only {} of the snapshot", counted(changed as usize, "row"))
        }
        // A few rows of many, or the one that a key names.
        () if changes_rows && (is_large || (changed <= 1 && in_table > 1)) => return None,
        () => format!("its table has only {} in the snapshot", counted(in_table as usize, "row")),
    };
    is_slow_with_more_rows()
        .then(|| format!("blocks queries for longer the more rows it meets, and is left as it is since {since}"))
}
