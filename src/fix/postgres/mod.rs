//! The rewrites for PostgreSQL.

mod alter_table;
mod backfill;
mod batch_loop;
mod batches;
mod catalog;
mod column_swap;
mod column_type;
mod constraint;
mod conversion;
pub mod drops;
mod grants;
mod guard;
mod index;
mod new_column;
mod one_at_a_time;
mod preconditions;
mod rename;
mod replaced_indexes;
mod retry;
mod sync_trigger;
mod timeouts;
mod upserts;

pub use catalog::{AtBegin, Facts, Index};
pub use one_at_a_time::around_file;
pub use preconditions::{rights_check, unless_done};
pub use replaced_indexes::{DroppedIndexes, NewIndex};
pub use retry::guarded;

use super::parsed::Verb;
use super::rewrite::{Piece, Rewritten};
use super::rewriter::Request;
use super::suspects::Charge;
use crate::model::Flavour;
use crate::sql::Dialect;

const DIALECT: Dialect = Dialect(Flavour::Postgres);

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

/// A string that means the same whatever `standard_conforming_strings` is.
fn literal(text: &str) -> String {
    if text.contains('\\') { DIALECT.text(text) } else { format!("'{}'", text.replace('\'', "''")) }
}

/// Quotes a block of code with a tag that is not in it.
fn quoted_block(code: &str) -> String {
    let tag = (0..).map(|count| format!("${}$", "x".repeat(count))).find(|tag| !code.contains(tag)).unwrap_or_default();
    format!("{tag}\n{code}\n{tag}")
}
