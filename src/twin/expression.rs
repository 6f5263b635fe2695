//! The outline of an SQL expression: its operands, and the columns that it names. The server computes it.

use crate::model::Family;
use crate::sql::Dialect;
use crate::sql::cursor::Cursor;
use crate::sql::operation::Expression;
use crate::sql::tokens::Token;

/// What a simple condition says of one column.
#[derive(Debug, PartialEq, Eq)]
pub enum Predicate {
    Null,
    NotNull,
    /// So many literals.
    OneOf(usize),
}

/// With the column, in lower case.
pub fn predicate(dialect: Dialect, sql: &str) -> Option<(String, Predicate)> {
    let tokens = dialect.tokens(sql);
    let mut rest = Cursor::new(sql, &tokens);
    let column = rest.name()?.name.to_lowercase();
    let predicate = if rest.eat(&["is", "null"]) {
        Predicate::Null
    } else if rest.eat(&["is", "not", "null"]) {
        Predicate::NotNull
    } else {
        let list = rest.eat(&["in"]).then(|| rest.brackets())??.list();
        let literals: Option<Vec<_>> =
            list.map(|it| matches!(it.rest, [only] if only.is_literal()).then_some(())).collect();
        Predicate::OneOf(literals?.len())
    };
    rest.is_empty().then_some((column, predicate))
}

/// The column that a part of a key is, or on MySQL is the beginning of, in lower case.
pub fn key_column(dialect: Dialect, part: &Expression) -> Option<String> {
    match dialect.family() {
        Family::Postgres => part.column.clone(),
        Family::Mysql => part.words.first().filter(|_| !part.text.starts_with('(')).cloned(),
    }
}

/// Whether this token may name a column, and not a function, a type or a field.
pub fn is_column(tokens: &[Token], at: usize) -> bool {
    let is_call = tokens.get(at + 1).is_some_and(|next| next.is("(")) && !tokens[at].text.starts_with('`');
    let is_qualified = tokens.get(at + 1).is_some_and(|next| next.is("."));
    let follows_mark = at > 0 && tokens[at - 1].is_any(&[":", ".", "as", "collate"]);
    tokens[at].name().is_some() && !is_call && !is_qualified && !follows_mark
}

pub fn column_names(dialect: Dialect, sql: &str) -> Vec<String> {
    let tokens = dialect.tokens(sql);
    let columns = (0..tokens.len()).filter(|at| is_column(&tokens, *at));
    columns.filter_map(|at| tokens[at].name().map(String::from)).collect()
}

/// What is in the first brackets.
pub fn in_brackets(dialect: Dialect, sql: &str) -> Option<String> {
    let tokens = dialect.tokens(sql);
    let mut rest = Cursor::new(sql, &tokens);
    rest.until(&["("]);
    rest.brackets().map(|inner| inner.text().to_owned())
}

/// The operands of an expression's outermost `AND`, `OR` or `=`, however they are bracketed; else the expression alone.
pub fn operands(dialect: Dialect, sql: &str, operator: &str) -> Vec<String> {
    fn split<'t, 'a>(mut rest: Cursor<'t, 'a>, operator: &str) -> Vec<Cursor<'t, 'a>> {
        let mut parts = Vec::new();
        while !rest.is_empty() {
            let start = rest;
            while rest.until(&[operator, "between"]).rest.len() < start.rest.len() && rest.eat(&["between"]) {
                rest.skip_past(&["and"]);
            }
            parts.push(rest.since(start));
            rest.take(1);
        }
        parts
    }
    fn gather(mut whole: Cursor, operator: &str, depth: usize) -> Vec<String> {
        let mut after = whole;
        while let Some(inner) = after.brackets().filter(|_| after.is_empty()) {
            (whole, after) = (inner, inner);
        }
        let parts = split(whole, operator);
        if parts.len() < 2 || depth == DEEPEST || (operator == "and" && whole.has(&["or"])) {
            return vec![whole.text().to_owned()];
        }
        parts.into_iter().flat_map(|part| gather(part, operator, depth + 1)).collect()
    }
    const DEEPEST: usize = 64;
    gather(Cursor::new(sql, &dialect.tokens(sql)), operator, 0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Flavour;

    #[test]
    fn only_the_outermost_operator_splits() {
        let split = |sql| operands(Dialect(Flavour::Mysql), sql, "and");
        assert_eq!(split("((a between 1 and 2) and (b and (c or d)))"), ["a between 1 and 2", "b", "c or d"]);
        assert_eq!(split("a between 1 and 2 and b"), ["a between 1 and 2", "b"]);
        assert_eq!(split("a and b or c"), ["a and b or c"]);
        assert_eq!(split("case when a and b then c end and d"), ["case when a and b then c end", "d"]);
    }
}
