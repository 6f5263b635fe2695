//! The author's drops come last. In the original, a later statement that fails takes them back. Once the transaction is
//! split, a column that is dropped before a validation fails is gone for good.

use super::quoting::DIALECT;
use crate::fix::draft::Item;
use crate::fix::parsed::{Parsed, Verb, skip, split_at_commas};
use crate::fix::rewrite::{Piece, comment, commented_out};
use crate::sql::tokens::Token;
use crate::sql::{Effect, Words};

/// They hold nothing, and may be in use until a column or a table is gone.
const SUPPORTING_OBJECTS: &[&str] = &["type", "domain", "sequence", "function", "extension", "schema"];

/// The name of the column that this change of an `ALTER TABLE` drops.
pub fn dropped_column<'t>(action: &'t [Token]) -> Option<&'t str> {
    let rest =
        action.get(1..).filter(|rest| action[0].is("drop") && !rest.first().is_some_and(|it| it.is("constraint")))?;
    skip(skip(rest, &["column"]), &["if", "exists"]).first()?.name()
}

pub fn drops_anything(statement: &Parsed) -> bool {
    statement.begins_with_any(&["drop"])
        || (statement.verb == Verb::AlterTable && statement.actions().iter().any(|it| it[0].is("drop")))
}

pub fn drops_rows(statement: &Parsed) -> bool {
    statement.tokens.starts_with(&["drop", "table"])
        || (statement.verb == Verb::AlterTable
            && statement.actions().into_iter().any(|it| dropped_column(it).is_some()))
}

/// Takes the drops of columns and tables out of one transaction, where slow work follows them, and gives them in order.
/// One stays if what comes after it has its name, or if it must commit with an earlier copy or lock.
pub fn take_out(items: &mut [Item]) -> Vec<String> {
    let is_slow = |item: &Item| item.pieces.iter().flatten().any(|piece| matches!(piece, Piece::Rewritten(_)));
    let (Some(last_slow), mut moved) = (items.iter().rposition(is_slow), Vec::new()) else { return Vec::new() };
    for at in 0..items.len() {
        let Some((item, later)) = items[at..].split_first_mut() else { break };
        let statement = Parsed::new(DIALECT, &item.statement.sql);
        let is_definition =
            statement.begins_with_any(&["alter", "create", "drop", "comment", "grant", "revoke", "set"]);
        let is_control = matches!(item.statement.effect, Effect::Begins | Effect::Ends);
        if at <= last_slow
            && !is_control
            && (!is_definition || (statement.has(&["table"]) && statement.has(&["select"])))
        {
            break;
        }
        let later = Words::of(later.iter().map(|it| it.statement).filter(|it| !it.starts_with("DROP")));
        let whole = [Piece::Kept { sql: item.statement.sql.clone(), is_repeatable: false }];
        let (mut pieces, count) = (Vec::new(), moved.len());
        let was_rewritten = item.pieces.is_some();
        for piece in item.pieces.take().unwrap_or_else(|| whole.into()) {
            match piece {
                Piece::Kept { sql, is_repeatable } => {
                    let (rest, drop) = split(&sql, &statement, &later, at <= last_slow, !moved.is_empty());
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

/// What stays of `sql`, which is `statement` or a part of it, and what moves.
fn split(
    sql: &str,
    statement: &Parsed,
    later: &Words,
    is_early: bool,
    has_moved_any: bool,
) -> (Option<String>, Option<String>) {
    let parsed = Parsed::new(DIALECT, sql);
    if let [drop, kind, names @ ..] = &parsed.tokens[..]
        && drop.is("drop")
    {
        let is_needed = split_at_commas(skip(names, &["if", "exists"])).into_iter().any(|name| {
            name.iter()
                .rfind(|it| !it.is_any(&["cascade", "restrict"]))
                .and_then(Token::name)
                .is_some_and(|it| later.have(it))
        });
        let moves =
            (kind.is("table") && (is_early || has_moved_any)) || (kind.is_any(SUPPORTING_OBJECTS) && has_moved_any);
        return if moves && !is_needed { (None, Some(sql.to_owned())) } else { (Some(sql.to_owned()), None) };
    }
    let is_unneeded = |name: &str| {
        let mentions = statement.rest().iter().filter(|it| it.name() == Some(name)).count();
        mentions == 1 && !later.have(name)
    };
    let (drops, others): (Vec<_>, Vec<_>) =
        parsed.actions().into_iter().partition(|action| dropped_column(action).is_some_and(is_unneeded));
    if parsed.verb != Verb::AlterTable || !is_early || drops.is_empty() {
        return (Some(sql.to_owned()), None);
    }
    let alter = |actions: Vec<&[Token]>| {
        let actions: Vec<_> = actions.into_iter().map(|it| parsed.text(it)).collect();
        (!actions.is_empty()).then(|| format!("{} {}", parsed.text(parsed.head()), actions.join(", ")))
    };
    (alter(others), alter(drops))
}
