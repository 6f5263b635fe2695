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
mod quoting;
mod rename;
mod replaced_indexes;
mod retry;
mod sync_trigger;
pub mod table;
mod timeouts;
mod upserts;

pub use advisory_lock::around_file;
pub use facts::{AtBegin, Facts};
pub use preconditions::{rights_check, unless_done};
pub use replaced_indexes::DroppedIndexes;
pub use retry::{OpenTransaction, guarded};

use self::table::Index;
use super::parsed::Verb;
use super::request::Request;
use super::rewrite::{Piece, Rewritten};
use super::suspects::Charge;

pub fn rewrite(request: &Request, facts: &Facts) -> Rewritten {
    let mut pieces = pieces(request, facts)?;
    for piece in pieces.iter_mut().flatten() {
        if let Piece::Rewritten(rewrite) = piece {
            timeouts::lift(request, facts, rewrite);
            let dropped =
                facts.before.indexes.iter().filter(|old| facts.after.indexes.iter().all(|it| it.oid != old.oid));
            let is_replaced = |old: &&Index| rewrite.new_index.as_ref().is_some_and(|new| new.doubles(old));
            if let Some(old) = request.dropped_indexes.iter().copied().chain(dropped).find(is_replaced) {
                rewrite.notes.push(upserts::beside(request, &facts.before, old)?);
            }
        }
    }
    Ok(pieces)
}

fn pieces(request: &Request, facts: &Facts) -> Rewritten {
    let statement = &request.statement;
    if statement.has(&["concurrently"]) {
        return Ok(timeouts::of_own_build(request, facts).map(|rewrite| vec![rewrite.into()]));
    }
    if let Some(rename) = statement.rename().filter(|_| request.is(Charge::Breaks)) {
        return Ok(Some(vec![rename::expand(request, facts, &rename)?.into()]));
    }
    let changes_rows = matches!(statement.verb, Verb::Update | Verb::Delete);
    let rows = if changes_rows { facts.work.rows } else { facts.before.rows };
    if !request.is_slow_with(rows) {
        return Ok(None);
    }
    let rewrite = match statement.verb {
        Verb::AlterTable => return alter_table::rewrite(request, facts),
        Verb::CreateIndex => index::create(request, facts),
        Verb::Reindex | Verb::Refresh => index::rebuild(request, facts)?,
        Verb::Update | Verb::Delete => Some(batches::rewrite(request, facts)?),
        Verb::RenameTable | Verb::Other => None,
    };
    Ok(rewrite.map(|rewrite| vec![rewrite.into()]))
}
