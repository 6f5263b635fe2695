//! The author's drops come last. In the original, a later statement that fails takes them back. Once the transaction is
//! split, a column that is dropped before a validation fails is gone for good.

use super::quoting::DIALECT;
use crate::fix::draft::Item;
use crate::fix::operations::{dropped_column, is_definition, is_work};
use crate::fix::rewrite::{Piece, comment, commented_out};
use crate::sql::Identifiers;
use crate::sql::operation::{Clause, Name, ObjectKind, Operation};

/// They hold nothing, and may be in use until a column or a table is gone.
const SUPPORTING_OBJECTS: &[ObjectKind] = {
    use ObjectKind::{Domain, Extension, Function, Schema, Sequence, Type};
    &[Type, Domain, Sequence, Function, Extension, Schema]
};

/// Takes the drops of columns and tables out of one transaction, where slow work follows them, and gives them in order.
/// One stays if what comes after it has its name, or if it must commit with an earlier copy or lock.
pub fn take_out(items: &mut [Item]) -> Vec<String> {
    let Some(last_slow) = items.iter().rposition(|item| item.rewrites().next().is_some()) else { return Vec::new() };
    let mut moved = Vec::new();
    for at in 0..items.len() {
        let Some((item, later)) = items[at..].split_first_mut() else { break };
        let operation = item.statement.operation();
        if at <= last_slow && is_work(item.statement) && !is_definition(operation) {
            break;
        }
        let later = later.iter().map(|it| it.statement).filter(|it| !matches!(it.operation(), Operation::Drop(_)));
        let later = Identifiers::of(later);
        let whole = [Piece::Kept { sql: item.statement.sql.clone(), is_repeatable: false }];
        let (mut pieces, count) = (Vec::new(), moved.len());
        let was_rewritten = item.pieces.is_some();
        for piece in item.pieces.take().unwrap_or_else(|| whole.into()) {
            match piece {
                Piece::Kept { sql, is_repeatable } => {
                    let (rest, drop) = split(&sql, operation, &later, at <= last_slow, !moved.is_empty());
                    pieces.extend(rest.map(|sql| Piece::Kept { sql, is_repeatable }));
                    moved.extend(drop);
                }
                rewrite => pieces.push(rewrite),
            }
        }
        if moved.len() > count {
            let sql: String = moved[count..].iter().map(|sql| commented_out(sql)).collect();
            item.comment += &(comment("Moved to the end, after all that may fail:") + &sql + "\n");
        }
        item.pieces = (was_rewritten || moved.len() > count).then_some(pieces);
    }
    moved
}

/// What stays of `sql`, which is the author's `whole` statement or a part of it, and what moves.
fn split(
    sql: &str,
    whole: &Operation,
    later: &Identifiers,
    is_early: bool,
    has_moved_any: bool,
) -> (Option<String>, Option<String>) {
    let stays = || (Some(sql.to_owned()), None);
    match (DIALECT.parse(sql).operation, whole) {
        (Operation::Drop(drop), _) => {
            let moves = match drop.kind {
                ObjectKind::Table => is_early || has_moved_any,
                kind => SUPPORTING_OBJECTS.contains(&kind) && has_moved_any,
            };
            let is_needed = drop.names.iter().any(|it| later.contains(&it.name));
            if moves && !is_needed { (None, Some(sql.to_owned())) } else { stays() }
        }
        (Operation::AlterTable(own), Operation::AlterTable(whole)) if is_early => {
            let is_unneeded = |column: &Name| {
                let names_it = |it: &&Clause<_>| Identifiers::in_code(DIALECT, &it.text).contains(&column.name);
                whole.actions.iter().filter(names_it).count() == 1 && !later.contains(&column.name)
            };
            let (drops, others): (Vec<_>, Vec<_>) =
                own.actions.iter().partition(|action| dropped_column(&action.kind).is_some_and(is_unneeded));
            let alter = |actions: &[&Clause<_>]| {
                let texts: Vec<_> = actions.iter().map(|it| it.text.as_str()).collect();
                (!texts.is_empty()).then(|| format!("{} {}", own.head, texts.join(", ")))
            };
            if drops.is_empty() { stays() } else { (alter(&others), alter(&drops)) }
        }
        _ => stays(),
    }
}
