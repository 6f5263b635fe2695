//! Turns a statement from a server's statistics, whose values are `$1` or `?`, into a workload's query.

use std::collections::BTreeMap;
use std::ops::Range;

use super::tokens::{Token, Tokens};
use super::{Cursor, Dialect, Operation};

pub struct Drafted {
    /// `select orders`.
    pub name: String,
    pub sql: String,
    /// Each with the query that it is drawn from.
    pub parameters: BTreeMap<String, String>,
    /// How many values could not be tied to a column, and are NULL.
    pub guesses: usize,
}

/// None for what is no application's query, such as `BEGIN`, DDL, or a look at the catalog.
pub fn drafted(dialect: Dialect, text: &str) -> Option<Drafted> {
    let text = spelled_out(text.trim());
    let tokens = dialect.tokens(&text);
    let verb =
        tokens.first().filter(|verb| verb.is_any(&["select", "insert", "replace", "update", "delete", "with"]))?;
    let tables = tables(&text, &tokens);
    let is_the_servers = |table: &Named| {
        let written = table.written.to_lowercase().replace(['`', '"', ' '], "");
        ["pg_", "information_schema.", "performance_schema.", "mysql.", "sys."]
            .iter()
            .any(|prefix| written.starts_with(prefix))
    };
    let first = tables.first().filter(|_| !tables.iter().any(is_the_servers) && !text.ends_with("..."))?;
    let mut drafted = Drafted {
        name: format!("{} {}", verb.text.to_lowercase(), first.name),
        sql: String::new(),
        parameters: BTreeMap::new(),
        guesses: 0,
    };
    let columns =
        if let Operation::Insert(insert) = dialect.parse(&text).operation { insert.columns } else { Vec::new() };
    let (first_row, mut done) = (Cursor::new(&text, &tokens).first_row(), 0);
    for (at, span) in placeholders(&text, &tokens) {
        let inserted = first_row.iter().position(|start| *start == at).and_then(|place| columns.get(place));
        let column =
            inserted.map(|column| (first, column.name.as_str())).or_else(|| compared_column(&tokens, at, &tables));
        let value = match column.filter(|(table, column)| is_word(&table.name) && is_word(column)) {
            // A copy of a real row would meet that row in a unique key.
            Some((_, column)) if inserted.is_some() && column == "id" => ":unique".into(),
            Some((table, column)) => {
                drafted.parameters.insert(table.name.clone(), format!("SELECT * FROM {}", table.written));
                format!(":{}.{column}", table.name)
            }
            None if tokens[..at].last().is_some_and(|word| word.is_any(&["limit", "offset", "select", "+", "-"])) => {
                "1".into()
            }
            None => {
                drafted.guesses += 1;
                "NULL".into()
            }
        };
        drafted.sql += &format!("{}{value}", &text[done..span.start]);
        done = span.end;
    }
    drafted.sql += &text[done..];
    Some(drafted)
}

/// MySQL shortens lists of values, and puts spaces where its own parser takes none.
fn spelled_out(text: &str) -> String {
    let mut text = text.replace("/* , ... */", "").replace("/*, ... */", "").replace(" . ", ".");
    for function in
        ["COUNT", "SUM", "MIN", "MAX", "NOW", "CAST", "GROUP_CONCAT", "DATE_ADD", "DATE_SUB", "SUBSTRING", "TRIM"]
    {
        text = text.replace(&format!("{function} ("), &format!("{function}("));
    }
    if let Some((head, tail)) = text.split_once("VALUES (...)") {
        text = format!("{head}VALUES ({}){tail}", vec!["?"; head.matches(',').count() + 1].join(", "));
    }
    text.replace("(...)", "(?)").trim().to_owned()
}

fn is_word(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphabetic()) && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

struct Named {
    name: String,
    written: String,
    alias: Option<String>,
}

fn tables(text: &str, tokens: &Tokens) -> Vec<Named> {
    let starts = (0..tokens.len())
        .filter(|at| tokens[*at].is_any(&["from", "join", "into"]) || (*at == 0 && tokens[0].is("update")));
    let named = starts.filter_map(|at| {
        let mut rest = Cursor::new(text, &tokens[at + 1..]);
        rest.eat_any(&["only", "ignore", "low_priority"]);
        let table = rest.name()?;
        rest.eat(&["as"]);
        Some(Named { name: table.name, written: table.text, alias: rest.name().map(|alias| alias.name) })
    });
    named.collect()
}

fn placeholders(text: &str, tokens: &Tokens) -> Vec<(usize, Range<usize>)> {
    let is_one = |token: &Token| {
        token.is("?") || token.text.strip_prefix('$').is_some_and(|number| number.parse::<u32>().is_ok())
    };
    let numbered = tokens.iter().any(|token| is_one(token) && !token.is("?"));
    let found = tokens.iter().enumerate().filter(|(_, token)| is_one(token) && token.is("?") != numbered);
    found.map(|(at, token)| (at, token.span_in(text))).collect()
}

/// The column of `[t.]column = ?`, `column IN (?, ?)` or `column BETWEEN ? AND ?`.
fn compared_column<'t, 'n>(tokens: &'t [Token], at: usize, tables: &'n [Named]) -> Option<(&'n Named, &'t str)> {
    const COMPARES: &[&str] = &["=", "<", ">", "<=", ">=", "<>", "!=", "!", "in", "like", "ilike", "between", "not"];
    let leads_up = |token: &&Token| token.is_any(&["(", ",", "and", "?"]) || token.text.starts_with('$');
    let operator = at - tokens[..at].iter().rev().take_while(leads_up).count();
    let operators = tokens[..operator].iter().rev().take_while(|token| token.is_any(COMPARES)).count();
    let column = (operator - operators).checked_sub(1).filter(|_| operators > 0)?;
    let table = match &tokens[..column] {
        [.., qualifier, dot] if dot.is(".") => tables
            .iter()
            .find(|table| [Some(table.name.as_str()), table.alias.as_deref()].contains(&qualifier.name()))?,
        _ => tables.first()?,
    };
    Some((table, tokens[column].name()?))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Flavour;

    fn sql(flavour: Flavour, text: &str) -> Option<(String, usize)> {
        drafted(Dialect(flavour), text).map(|it| (it.sql, it.guesses))
    }

    #[test]
    fn values_are_drawn_from_the_columns_that_they_meet() {
        let text = "SELECT $3 FROM orders o JOIN shop.users AS u ON true WHERE u.name IN ($1, $2) AND total >= $4 \
            AND f($5) LIMIT $6";
        let expected = "SELECT 1 FROM orders o JOIN shop.users AS u ON true WHERE u.name IN (:users.name, \
            :users.name) AND total >= :orders.total AND f(NULL) LIMIT 1";
        assert_eq!(sql(Flavour::Postgres, text), Some((expected.into(), 1)));
        let insert = sql(Flavour::Mysql, "INSERT INTO `orders` ( `id` , `total` ) VALUES (...) /* , ... */");
        assert_eq!(insert, Some(("INSERT INTO `orders` ( `id` , `total` ) VALUES (:unique, :orders.total)".into(), 0)));
    }

    #[test]
    fn what_no_application_sends_is_left_out() {
        for text in [
            "BEGIN",
            "SELECT $1",
            "ALTER TABLE a ADD b int",
            "SELECT * FROM pg_catalog.pg_class",
            "SELECT a FROM t WHERE ...",
            "update",
            "from .",
            "",
        ] {
            assert_eq!(sql(Flavour::Postgres, text), None, "{text}");
        }
    }
}
