//! Reads which tables and columns a statement asks to create, drop, rename or define anew.

use super::dml::{copied, value};
use super::reader::{Found, find, lower_name, name_at, split, until, words};
use super::{Action, Name};
use crate::sql::tokens::{Token, starts_with};

/// What `ADD`, `DROP`, `ALTER` and `RENAME` may be followed by, other than a column.
const NO_COLUMN: &[&str] = &[
    "constraint",
    "index",
    "key",
    "primary",
    "foreign",
    "unique",
    "check",
    "partition",
    "fulltext",
    "spatial",
    "exclude",
];

pub fn read(tokens: &[Token], found: &mut Found) {
    let head = tokens.iter().take(5).position(|token| token.is_any(&["table", "tables"]));
    let Some(kind_at) = head else { return };
    let is_modifier = |token: &Token| token.is_any(&["or", "replace", "unlogged", "online", "ignore"]);
    let (Some((verb, modifiers)), rest) = (tokens[..kind_at].split_first(), &tokens[kind_at + 1..]) else { return };
    if !modifiers.iter().all(is_modifier) {
        return;
    }
    let has = |word: &str| modifiers.iter().any(|token| token.is(word));
    let Some((table, end)) = name_at(rest, 0) else { return };
    if verb.is("create") {
        found.extend(has("replace").then(|| (table.clone(), Action::Drop)));
        found.push((table.clone(), Action::Create));
        if let Some(values) = copied(&rest[end..]) {
            found.push((table, Action::Copy(values)));
        }
    } else if verb.is("drop") {
        found.extend(split(rest, &[","]).into_iter().filter_map(|part| Some((name_at(part, 0)?.0, Action::Drop))));
    } else if verb.is("rename") {
        let renamed =
            |part: &[Token]| Some((name_at(part, 0)?.0, Action::Rename(name_at(part, find(part, &["to"])? + 1)?.0)));
        found.extend(split(rest, &[","]).into_iter().filter_map(renamed));
    } else if verb.is("alter") {
        found.extend(has("ignore").then(|| (table.clone(), Action::AlterIgnoringDuplicates)));
        let actions = split(&rest[end..], &[","]).into_iter().filter_map(|clause| alteration(&table, clause));
        found.extend(actions.flatten().map(|action| (table.clone(), action)));
    }
}

fn alteration(table: &Name, clause: &[Token]) -> Option<Vec<Action>> {
    let (verb, rest) = clause.split_first()?;
    let is_table_renamed = verb.is("rename") && (rest.first()?.is_any(&["to", "as"]) || find(rest, &["to"]).is_none());
    if is_table_renamed {
        return Some(vec![Action::Rename(name_at(rest, usize::from(rest[0].is_any(&["to", "as"])))?.0)]);
    }
    if starts_with(clause, &["set", "schema"]) {
        return Some(vec![Action::Rename(Name { schema: lower_name(clause.get(2)?), table: table.table.clone() })]);
    }
    if starts_with(clause, &["convert", "to"]) {
        return Some(vec![Action::ConvertCharset]);
    }
    // PostgreSQL lets a column be called `key` or `index`, and then a type or nothing follows.
    if rest.first()?.is_any(NO_COLUMN) && rest.len() > 1 && !rest[1].is("type") {
        return None;
    }
    let (Name { table: column, .. }, end) = name_at(rest, usize::from(rest[0].is("column")))?;
    let definition = &rest[end..];
    Some(match verb.text.to_lowercase().as_str() {
        "add" => vec![Action::AddColumn { column, has_default: find(definition, &["default"]).is_some() }],
        "drop" => vec![Action::DropColumn(column)],
        "rename" => vec![Action::RenameColumn(column, lower_name(definition.get(1)?)?)],
        "modify" => vec![Action::Redefine { column, using: None, words: words(definition) }],
        "change" => {
            let new_name = lower_name(definition.first()?)?;
            let renamed = (new_name != column).then(|| Action::RenameColumn(column, new_name.clone()));
            let redefined = Action::Redefine { column: new_name, using: None, words: words(&definition[1..]) };
            renamed.into_iter().chain([redefined]).collect()
        }
        "alter" if starts_with(definition, &["type"]) || starts_with(definition, &["set", "data", "type"]) => {
            let own = until(definition, &["using"]);
            vec![Action::Redefine { column, using: definition.get(own.len() + 1..).map(value), words: words(own) }]
        }
        "alter" => vec![Action::AlterColumn { column, words: words(definition) }],
        _ => return None,
    })
}
