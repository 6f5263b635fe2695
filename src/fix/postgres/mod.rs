//! The rewrites for PostgreSQL.

mod advisory_lock;
mod alter_table;
mod backfill;
mod batch_loop;
mod batches;
mod column_swap;
mod column_type;
mod constraint;
mod conversion;
pub mod drops;
mod facts;
mod fingerprint;
mod grants;
mod guard;
mod index;
mod new_column;
pub mod new_index;
mod preconditions;
mod prediction;
mod quoting;
mod rename;
mod replaced_indexes;
mod retry;
mod routines;
mod sync_trigger;
pub mod table;
mod timeouts;
mod upserts;

pub use advisory_lock::around_file;
pub use facts::{AtBegin, Facts};
pub use preconditions::{rights_check, unless_done};
pub use prediction::predict;
pub use replaced_indexes::DroppedIndexes;
pub use retry::{OpenTransaction, guarded};

use super::operations::Rename;
use super::request::Request;
use super::rewrite::{Piece, Rewritten};
use super::suspects::Charge;
use crate::sql::operation::Operation;

pub fn rewrite(request: &Request, facts: &Facts) -> Rewritten {
    let mut pieces = pieces(request, facts)?;
    for rewrite in pieces.iter_mut().flatten().filter_map(Piece::rewrite_mut) {
        timeouts::lift(request, facts, rewrite);
        let mut dropped = request.dropped_indexes.iter().copied().chain(facts.before.indexes_not_in(&facts.after));
        if let Some(old) = dropped.find(|old| rewrite.new_index.as_ref().is_some_and(|new| new.doubles(old))) {
            rewrite.notes.push(upserts::beside(request, &facts.before, old)?);
        }
    }
    Ok(pieces)
}

fn pieces(request: &Request, facts: &Facts) -> Rewritten {
    let operation = request.statement.operation();
    if operation.is_concurrent() {
        return Ok(timeouts::of_own_build(request, facts).map(|rewrite| vec![rewrite.into()]));
    }
    if let Some(rename) = Rename::of(operation).filter(|_| request.is(Charge::Breaks)) {
        return Ok(Some(vec![rename::expand(request, facts, &rename)?.into()]));
    }
    if !request.is_slow() {
        return Ok(None);
    }
    let rewrite = match operation {
        Operation::AlterTable(alter) => return alter_table::rewrite(request, facts, alter),
        Operation::CreateIndex(create) => index::create(request, facts, create),
        Operation::Maintain(maintenance) => index::rebuild(request, facts, maintenance)?,
        Operation::Update(_) | Operation::Delete(_) => Some(batches::rewrite(request, facts)?),
        _ => None,
    };
    Ok(rewrite.map(|rewrite| vec![rewrite.into()]))
}
