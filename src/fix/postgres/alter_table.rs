//! Takes an `ALTER TABLE` apart into its changes, in the order in which the server makes them: what is dropped, new
//! types, new columns and quick changes, `NOT NULL`, constraints.

use super::constraint::refuse_deferrable;
use super::conversion::Conversion;
use super::facts::Facts;
use super::quoting::DIALECT;
use super::table::{Column, Constraint, ConstraintKind};
use super::{column_type, constraint, new_column};
use crate::fix::parsed::{outer, skip};
use crate::fix::request::Request;
use crate::fix::rewrite::{Piece, Rewritten};
use crate::fix::suspects::Charge;
use crate::sql::Words;
use crate::sql::tokens::{Token, Tokens, starts_with};

const CONSTRAINTS: &[&str] = &["constraint", "check", "unique", "primary", "foreign", "exclude"];

#[derive(Default)]
struct Changes<'a> {
    drops: Vec<&'a str>,
    retyped: Vec<(Conversion<'a>, &'a str)>,
    others: Vec<Piece>,
    /// The author's own words for each new check, since the catalog's do not always read back the same.
    checks: Vec<&'a str>,
}

pub fn rewrite(request: &Request, facts: &Facts) -> Rewritten {
    let (statement, Facts { before, after, .. }) = (&request.statement, facts);
    if let [validate, _, name] = statement.rest()
        && validate.is("validate")
        && request.earlier.have("alter")
    {
        return Ok(Some(vec![constraint::after_a_commit(after, name).into()]));
    }
    let is_left_alone = statement.tokens.contains(&["using", "index"]) && !statement.has(&["tablespace"])
        || statement.has(&["validate", "rename", "attach", "detach"]);
    if is_left_alone {
        return Ok(None);
    }
    let (head, was_rewritten) = (statement.text(statement.head()), before.files != after.files);
    // A new column's own `REFERENCES` is checked only if the column has a default.
    let may_scan = statement.has(&["check", "unique", "primary", "foreign", "exclude", "type"])
        || statement.tokens.contains(&["set", "not", "null"])
        || (statement.has(&["references"]) && statement.has(&["default"]));
    if !may_scan && !was_rewritten && !request.is(Charge::Slow) {
        return Ok(None);
    }
    let kept = |action: &str, is_repeatable| Piece::Kept { sql: format!("{head} {action}"), is_repeatable };
    let mut changes = Changes::default();
    for action in statement.actions() {
        let (text, rest) = (statement.text(action), skip(&action[1..], &["column"]));
        let column = rest.first().and_then(Token::name).and_then(|name| after.column(name));
        let change = rest.get(1..).unwrap_or_default();
        let new_type = skip(change, &["set", "data"]);
        match column.filter(|_| action[0].is("alter")) {
            _ if action[0].is("drop") => changes.drops.push(text),
            Some(_) if action.len() > 2 && change.first().is_some_and(|it| it.is("drop")) => changes.drops.push(text),
            Some(column) if starts_with(new_type, &["type"]) => {
                let using = outer(new_type, &["using"]).map(|at| statement.text(&new_type[at + 1..]));
                let old = before.column(&column.name).ok_or("it changes the type of a column that it adds")?;
                changes.retyped.push((Conversion { old, new: column, using }, text));
            }
            Some(column) if starts_with(change, &["set", "not", "null"]) => {
                changes.others.extend(before.is_known_not_null(column).then(|| kept(text, true)));
            }
            _ if action[0].is("add") && action.get(1).is_some_and(|it| it.is_any(CONSTRAINTS)) => {
                let definition =
                    if action[1].is("constraint") { action.get(3..).unwrap_or_default() } else { &action[1..] };
                let is_unchecked = definition.windows(2).any(|pair| starts_with(pair, &["not", "valid"]));
                match definition.first() {
                    Some(kind) if kind.is("exclude") => {
                        return Err("no exclusion constraint can be built online".into());
                    }
                    Some(kind) if is_unchecked || kind.is("not") => changes.others.push(kept(text, false)),
                    Some(kind) if kind.is("check") => changes.checks.push(statement.text(definition)),
                    _ => {}
                }
            }
            _ if action[0].is("add") => add_column(request, facts, skip(rest, &["if", "not", "exists"]), &mut changes)?,
            _ if starts_with(action, &["set", "tablespace"]) || outer(action, &["logged", "unlogged"]).is_some() => {
                return Err("it moves the whole table, which no SQL does online; pg_repack can".into());
            }
            _ => changes.others.push(kept(text, false)),
        }
    }

    let mut later = std::mem::take(&mut changes.others);
    let is_newly_required =
        |column: &&Column| column.is_required && before.column(&column.name).is_some_and(|old| !old.is_required);
    let required = after.columns.iter().filter(is_newly_required).filter(|it| !before.is_known_not_null(it));
    later.extend(required.map(|column| constraint::not_null(request.settings, after, column).into()));
    later.extend(new_constraints(request, facts, &changes)?);

    let has_a_rewrite = |pieces: &[Piece]| pieces.iter().any(|piece| matches!(piece, Piece::Rewritten(_)));
    let is_added_again = |action: &str| {
        let tokens = DIALECT.tokens(action);
        let name = tokens.last().and_then(Token::name).filter(|_| tokens.starts_with(&["drop", "constraint"]));
        name.is_some_and(|name| is_back(facts, &changes, name))
    };
    let mut pieces: Vec<_> =
        changes.drops.iter().filter(|it| !is_added_again(it)).map(|action| kept(action, false)).collect();
    let has_own_drops = !pieces.is_empty();
    // With no rewrite of the table, a new type may still rebuild an index or check a constraint.
    let needs_a_copy = was_rewritten || (request.is(Charge::Slow) && !has_a_rewrite(&later));
    if needs_a_copy && !changes.retyped.is_empty() {
        let retyped: Vec<_> = changes.retyped.iter().map(|(retyped, _)| *retyped).collect();
        pieces.push(column_type::rewrite(request, facts, &retyped, has_own_drops)?.into());
    } else {
        pieces.extend(changes.retyped.iter().map(|(_, action)| kept(action, false)));
    }
    pieces.extend(later);
    Ok(has_a_rewrite(&pieces).then_some(pieces))
}

/// Its constraints are left out here, and come from the catalog with all others.
fn add_column<'a>(
    request: &Request<'a>,
    facts: &Facts,
    definition: &[Token],
    changes: &mut Changes<'a>,
) -> Result<(), String> {
    let statement = &request.statement;
    let name = definition.first().and_then(Token::name).unwrap_or_default();
    let column = facts.after.column(name).ok_or("its new column is not in the catalog")?;
    if facts.before.column(name).is_some() && !changes.drops.iter().any(|drop| Words::in_text(drop).have(name)) {
        return Ok(());
    }
    let starts_a_clause = |at: usize| {
        let (token, previous) = (&definition[at], &definition[at - 1]);
        let is_own = token.is_any(&["constraint", "check", "unique", "primary", "references", "collate", "generated"]);
        is_own
            || (token.is("default") && !previous.is_any(&["set", "by"]))
            || starts_with(&definition[at..], &["not", "null"])
    };
    let outer = Tokens::at_depth(definition).into_iter().map(|(at, _)| at);
    let starts: Vec<_> = outer.filter(|at| *at == 0 || starts_a_clause(*at)).chain([definition.len()]).collect();
    let mut own = Vec::new();
    for clause in starts.windows(2).map(|pair| &definition[pair[0]..pair[1]]) {
        if clause[0].is("check") {
            changes.checks.push(statement.text(clause));
        } else if !clause[0].is_any(&["constraint", "unique", "primary", "references"]) {
            own.push(statement.text(clause));
        }
    }
    let is_filled = column.default.is_some() || column.identity.is_some();
    // A rewrite for any cause stores every default in the rows, so only the default's own text tells a constant then.
    let calls_a_function = column.default.as_deref().is_none_or(|default| default.contains('('));
    if facts.before.files != facts.after.files && is_filled && !column.has_stored_default && calls_a_function {
        if statement.tokens.contains(&["if", "not", "exists", definition[0].text]) {
            return Err("batches would fill a column that is there already; leave out IF NOT EXISTS".into());
        }
        changes.others.push(new_column::rewrite(request, facts, column)?.into());
        return Ok(());
    }
    let is_required = column.is_required && !own.iter().any(|clause| Words::in_text(clause).have("not null"));
    let (head, required) = (statement.text(statement.head()), if is_required { " NOT NULL" } else { "" });
    let sql = format!("{head} ADD COLUMN IF NOT EXISTS {}{required}", own.join(" "));
    changes.others.push(Piece::Kept { sql, is_repeatable: true });
    Ok(())
}

/// A constraint that is dropped for a new type and added again as it was, as Prisma does with a primary key. It stays,
/// and the shadow gets it.
fn is_back(Facts { before, after, .. }: &Facts, changes: &Changes, name: &str) -> bool {
    let [old, new] =
        [before, after].map(|table| table.constraints.iter().find(|it| it.name == name && it.table == table.sql));
    old.zip(new).is_some_and(|(old, new)| {
        let is_retyped = changes.retyped.iter().any(|(it, _)| new.columns.contains(&it.new.name));
        is_retyped
            && before.files != after.files
            && old.definition == new.definition
            && new.kind != ConstraintKind::Check
    })
}

fn new_constraints(request: &Request, facts: &Facts, changes: &Changes) -> Result<Vec<Piece>, String> {
    let Facts { before, after, .. } = facts;
    let dropped = Words::in_text(&changes.drops.join(" "));
    // A new type makes the server add the column's constraints again.
    let is_new = |new: &&Constraint| {
        let is_same = !dropped.have(&new.name) || is_back(facts, changes, &new.name);
        let is_old = |old: &Constraint| old.oid == new.oid || (old.name == new.name && is_same);
        new.table == after.sql && new.is_valid && !before.constraints.iter().any(is_old)
    };
    let (mut checks, mut pieces) = (changes.checks.iter(), Vec::new());
    let key = |new: &Constraint| {
        let index = after.indexes.iter().find(|it| it.oid == new.index).ok_or("its index is not in the catalog")?;
        refuse_deferrable(new)?;
        let is_name_taken = dropped.have(&new.name) || request.has_freed(&new.name);
        Ok::<_, String>(constraint::key(request.settings, new, index, is_name_taken))
    };
    for new in after.constraints.iter().filter(is_new) {
        let rewrite = match new.kind {
            ConstraintKind::Check => constraint::not_valid(new, checks.next().copied().unwrap_or(&new.definition)),
            ConstraintKind::ForeignKey if after.is_partitioned => {
                for table in &after.partitions {
                    let own = Constraint { table: table.clone(), ..new.clone() };
                    pieces.push(constraint::not_valid(&own, &new.definition).into());
                }
                constraint::on_partitioned(new)
            }
            ConstraintKind::ForeignKey => constraint::not_valid(new, &new.definition),
            ConstraintKind::PrimaryKey | ConstraintKind::Unique if after.is_partitioned => {
                if !changes.drops.is_empty() || request.earlier.have("drop") {
                    return Err(
                        "a partitioned table's key cannot be replaced online; drop the old one afterwards".into()
                    );
                }
                let is_its_part =
                    |it: &&Constraint| after.partitions.contains(&it.table) && it.definition == new.definition;
                let is_made_now = |it: &&Constraint| before.constraints.iter().all(|old| old.oid != it.oid);
                for own in after.constraints.iter().filter(is_its_part).filter(is_made_now) {
                    pieces.push(key(own)?.into());
                }
                constraint::on_partitioned(new)
            }
            ConstraintKind::PrimaryKey | ConstraintKind::Unique => key(new)?,
            ConstraintKind::Exclusion | ConstraintKind::NotNull | ConstraintKind::Other => continue,
        };
        pieces.push(rewrite.into());
    }
    Ok(pieces)
}
