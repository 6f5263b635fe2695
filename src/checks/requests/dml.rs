//! Reads which rows and columns a statement asks to write.

use super::reader::{Found, find, lower_name, name_at, split, until};
use super::{Action, CopyTarget, Name, Rows, Value};
use crate::sql::tokens::Token;

const AFTER_CONDITION: &[&str] = &["returning", "order", "limit"];

/// `stands_alone` is false within code, where a name in a condition may be a variable's.
pub fn read(tokens: &[Token], stands_alone: bool, found: &mut Found) {
    // The table of an `INSERT` or a `MERGE`, whose later clauses do not name it again.
    let mut target: Option<Name> = None;
    for (at, verb) in tokens.iter().enumerate() {
        if !verb.is_any(&["insert", "replace", "merge", "copy", "load", "update", "delete", "truncate"]) {
            continue;
        }
        let rest = &tokens[at + 1..];
        let follows = |words: &[&str]| at > 0 && tokens[at - 1].is_any(words);
        let precedes = |words: &[&str]| rest.first().is_none_or(|next| next.is_any(words));
        let is_clause = target.is_some()
            && (precedes(&["set", "when"]) || (follows(&["key"]) && at > 1 && tokens[at - 2].is("duplicate")));
        let is_whole = stands_alone && at == 0;
        match (verb.text.to_lowercase().as_str(), &target) {
            _ if follows(&["."]) => {}
            ("update", Some(table)) if is_clause => {
                let list = until(&rest[usize::from(precedes(&["set"]))..], &["where", "when", "returning"]);
                let update = |(_, column, value)| Action::Update { column, value, rows: Rows::Unknown };
                found.extend(assignments(list).into_iter().map(|it| (table.clone(), update(it))));
            }
            ("delete", Some(table)) if is_clause => found.push((table.clone(), Action::Delete(Rows::Unknown))),
            _ if precedes(&["(", "values", "default"]) => {}
            ("update", _) if !follows(&["for", "key"]) => found.extend(update(rest, is_whole).unwrap_or_default()),
            ("delete", _) => found.extend(delete(rest, is_whole).unwrap_or_default()),
            ("truncate", _) => {
                let cascades = find(rest, &["cascade"]).is_some();
                let tables = split(rest, &[","]).into_iter().filter_map(|part| name_at(part, 0));
                found.extend(tables.map(|(table, _)| (table, Action::Truncate { cascades })));
            }
            ("copy", _) if at == 0 && find(rest, &["from"]).is_some() => {
                found.extend(name_at(rest, 0).map(|(table, _)| (table, Action::Insert)));
            }
            ("load", _) if at == 0 => {
                let table = find(rest, &["into"]).and_then(|into| name_at(rest, into));
                found.extend(table.map(|(table, _)| (table, Action::Insert)));
            }
            (verb @ ("insert" | "replace" | "merge"), _) => {
                let Some((table, end)) = name_at(rest, 0) else { continue };
                let copy = copied(&rest[end..]).filter(|_| verb != "merge");
                if verb == "replace" {
                    let deletes = if copy.is_some() { Action::ReplaceByCopy } else { Action::Delete(Rows::Unknown) };
                    found.push((table.clone(), deletes));
                }
                found.push((table.clone(), copy.map_or(Action::Insert, Action::Copy)));
                target = Some(table);
            }
            _ => {}
        }
    }
}

/// Each table of a list or a join, with its alias.
fn tables(tokens: &[Token]) -> Vec<(Name, Option<String>)> {
    let table = |part: &[Token]| {
        let (name, end) = name_at(part, 0)?;
        Some((name, part[end..].iter().find(|token| !token.is("as")).and_then(lower_name)))
    };
    split(tokens, &[",", "join", "straight_join"]).into_iter().filter_map(table).collect()
}

fn is_called((name, alias): &(Name, Option<String>), word: &str) -> bool {
    name.table == word || alias.as_deref() == Some(word)
}

fn update(tokens: &[Token], is_whole: bool) -> Option<Found> {
    let set = find(tokens, &["set"])?;
    let (tables, clauses) = (tables(&tokens[..set]), &tokens[set + 1..]);
    let list = until(clauses, &["from", "where", "returning", "order", "limit"]);
    let is_joined = find(&tokens[..set], &[",", "join"]).is_some() || find(clauses, &["from"]).is_some();
    let rows = if is_joined { Rows::Unknown } else { rows(clauses, is_whole) };
    let mut found = Found::new();
    for table in &tables {
        for (qualifier, column, value) in assignments(list) {
            if tables.len() == 1 || qualifier.is_none_or(|qualifier| is_called(table, &qualifier)) {
                found.push((table.0.clone(), Action::Update { column, value, rows: rows.clone() }));
            }
        }
    }
    Some(found)
}

/// Each as the column's qualifier, the column and its value.
fn assignments(list: &[Token]) -> Vec<(Option<String>, String, Value)> {
    let mut found = Vec::new();
    for assignment in split(list, &[","]) {
        let Some(equals) = find(assignment, &["="]) else { continue };
        let (left, right) = (&assignment[..equals], &assignment[equals + 1..]);
        let columns = if assignment[0].is("(") { split(&left[1..], &[","]) } else { vec![left] };
        for (name, _) in columns.into_iter().filter_map(|column| name_at(column, 0)) {
            found.push((name.schema, name.table, value(right)));
        }
    }
    found
}

fn delete(tokens: &[Token], is_whole: bool) -> Option<Found> {
    let from = find(tokens, &["from"])?;
    let list = until(&tokens[from + 1..], &["where", "returning", "order", "limit"]);
    let first = until(list, &["using"]);
    let (mut targets, mut sources) = (tables(&tokens[..from]), tables(list));
    let is_joined = find(list, &["using", "join", ","]).is_some();
    if targets.is_empty() {
        targets = tables(first);
        sources = tables(list.get(first.len() + 1..).unwrap_or_default());
    }
    let rows = if is_joined { Rows::Unknown } else { rows(tokens, is_whole) };
    let resolved = |(target, _): (Name, _)| {
        let aliased = sources.iter().find(|(_, alias)| alias.as_ref() == Some(&target.table));
        (aliased.map_or(target, |(name, _)| name.clone()), Action::Delete(rows.clone()))
    };
    Some(targets.into_iter().map(resolved).collect())
}

fn rows(clauses: &[Token], is_whole: bool) -> Rows {
    const PURE: &[&str] = &[
        "and",
        "or",
        "not",
        "in",
        "any",
        "length",
        "char_length",
        "lower",
        "upper",
        "trim",
        "coalesce",
        "abs",
        "round",
    ];
    const CLOCKS: &[&str] = &["current_", "localtime", "utc_", "sysdate", "'now", "'today", "'yesterday", "'tomorrow"];
    let Some(start) = find(clauses, &["where"]) else {
        return if find(clauses, &["limit"]).is_some() { Rows::Unknown } else { Rows::All };
    };
    let tokens = until(&clauses[start + 1..], AFTER_CONDITION);
    let calls = |pair: &[Token]| pair[0].name().is_some() && pair[1].is("(") && !pair[0].is_any(PURE);
    let is_impure = |token: &Token| {
        let text = token.text.to_lowercase();
        token.is_any(&["select", "table", "values", "@", "?", "."])
            || text.starts_with('$')
            || CLOCKS.iter().any(|clock| text.starts_with(clock))
    };
    if !is_whole || tokens.len() > 1000 || tokens.windows(2).any(calls) || tokens.iter().any(is_impure) {
        return Rows::Unknown;
    }
    let spaced = tokens.iter().flat_map(|token| [if token.follows_space { " " } else { "" }, token.text]);
    Rows::Matching { condition: spaced.collect(), words: tokens.iter().filter_map(lower_name).collect() }
}

/// Reads `[(columns)] [AS] SELECT ...`, which follows the table of an `INSERT` or a `CREATE TABLE`.
pub fn copied(tokens: &[Token]) -> Option<Vec<(CopyTarget, Value)>> {
    let head = until(tokens, &["values", "value"]);
    let bracketed = || head.windows(2).position(|pair| pair[0].is("(") && pair[1].is("select")).map(|at| at + 1);
    let select = find(head, &["select", "table"]).or_else(bracketed)?;
    if tokens[select].is("table") {
        return Some(Vec::new());
    }
    let list = until(&tokens[select + 1..], &["from"]);
    tokens.get(select + 1 + list.len()).filter(|token| token.is("from"))?;
    let columns = match find(&tokens[..select], &["("]).filter(|open| open + 1 < select) {
        Some(open) => split(&tokens[open + 1..], &[","]),
        None => Vec::new(),
    };
    let mut values = Vec::new();
    for (at, item) in split(list, &[","]).into_iter().enumerate() {
        let expression = until(item, &["as"]);
        if expression.last().is_none_or(|last| last.is("*")) {
            continue;
        }
        let own = columns.get(at).and_then(|column| column.first());
        if let Some(name) = own.or(item.get(expression.len() + 1)).and_then(lower_name) {
            values.push((CopyTarget::Column(name), value(expression)));
        }
        if columns.is_empty() {
            values.push((CopyTarget::Position(at), value(expression)));
        }
    }
    Some(values)
}

pub fn value(tokens: &[Token]) -> Value {
    Value { words: tokens.iter().filter_map(lower_name).collect(), is_plain: is_plain(tokens, 8) }
}

fn is_plain(tokens: &[Token], depth: usize) -> bool {
    let operand = until(tokens, &[":", "::"]);
    let is_of_type = |token: &Token| {
        !token.is_any(&["at", "and", "or", "is", "in"])
            && (token.name().is_some()
                || token.is_literal()
                || token.is_any(&[":", "::", "(", ")", ",", "[", "]", "."]))
    };
    let is_closed = |inner: &[Token]| until(inner, &[]).len() + 1 == inner.len();
    let is_operand_plain = match operand {
        _ if depth == 0 => false,
        [name] => name.name().is_some() && !name.is_any(&["null", "true", "false", "default"]),
        [_, dot, rest @ ..] if dot.is(".") => is_plain(rest, depth - 1),
        [open, inner @ ..] if open.is("(") && is_closed(inner) => is_plain(until(inner, &[]), depth - 1),
        [cast, open, inner @ ..] if cast.is_any(&["cast", "convert", "values"]) && open.is("(") && is_closed(inner) => {
            is_plain(until(inner, &["as", "using", ","]), depth - 1)
        }
        _ => false,
    };
    is_operand_plain && tokens[operand.len()..].iter().all(is_of_type)
}
