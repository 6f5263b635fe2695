//! Reads which rows a statement updates, deletes or locks, so that probes know where to look first.

use super::Statement;
use super::statement::table_at;
use super::tokens::{Token, Tokens};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RowFilter {
    pub table: String,
    /// A `WHERE` condition that calls nothing, so that running it changes nothing. Its columns are unqualified.
    pub condition: Option<String>,
    /// Columns, each with a value that the condition compares it with.
    pub bounds: Vec<(String, String)>,
}

/// A call changes the rows that its procedure does, where the same script defines that.
pub fn lend_filters_to_calls(statements: &mut [Statement]) {
    let mut latest = Vec::new();
    for statement in statements {
        if statement.starts_with("CREATE") && statement.keywords.contains("PROCEDURE") {
            latest.clone_from(&statement.filters);
        } else if statement.starts_with("CALL") {
            statement.filters.clone_from(&latest);
        }
    }
}

pub fn filters(statement: &[Token]) -> impl Iterator<Item = RowFilter> {
    (0..statement.len()).filter_map(|at| filter_at(statement, at))
}

/// Reads the `UPDATE`, `DELETE` or locking `SELECT` that starts at `at`.
pub fn filter_at(statement: &[Token], at: usize) -> Option<RowFilter> {
    let verb = statement.get(at)?;
    if !verb.is_any(&["update", "delete", "select", "perform"]) {
        return None;
    }
    let rest = Tokens::at_depth(&statement[at..]);
    let position = |word: &str| rest.iter().find(|(_, token)| token.is(word)).map(|(offset, _)| at + offset);
    let (table, after) = if verb.is("update") {
        position("set")?;
        table_at(statement, at + 1)?
    } else {
        table_at(statement, position("from")? + 1)?
    };
    let locks = |at: usize| statement.get(at + 1).is_some_and(|next| next.is_any(&["update", "no", "share"]));
    if verb.is_any(&["select", "perform"]) && !position("for").is_some_and(locks) {
        return None;
    }
    // With a second table, the count of rows and the condition may be the other one's.
    let clause = statement[after..].iter().take_while(|token| !token.is_any(&["set", "where", "for"]));
    if clause.into_iter().any(|token| token.is_any(&["join", ","])) {
        return None;
    }
    let condition = position("where").map(|start| {
        let ends = |token: &Token| token.is_any(&["returning", "order", "limit", "for"]);
        let last = rest.last().map_or(start, |(offset, _)| at + offset);
        let end = rest.iter().find(|(offset, token)| at + offset > start && ends(token));
        &statement[start + 1..end.map_or(last + 1, |(offset, _)| at + offset)]
    });
    Some(RowFilter {
        table,
        condition: condition.and_then(harmless),
        bounds: condition.map(bounds).unwrap_or_default(),
    })
}

/// Writes a condition out again, unless it has a subquery, a variable or a call that might do something.
fn harmless(condition: &[Token]) -> Option<String> {
    const BEFORE_A_BRACKET: &[&str] = &["in", "and", "or", "not", "any", "between", "lower", "upper", "coalesce"];
    let mut text = String::new();
    for (at, token) in condition.iter().enumerate() {
        let next_is = |mark: &str| condition.get(at + 1).is_some_and(|next| next.is(mark));
        let calls = token.name().is_some() && next_is("(") && !token.is_any(BEFORE_A_BRACKET);
        if calls || token.is_any(&["select", "table", "@", "?", "current", "next"]) {
            return None;
        }
        if !token.is(".") && !next_is(".") {
            text.push_str(if token.follows_space { " " } else { "" });
            text.push_str(token.text);
        } else if token.follows_space {
            text.push(' ');
        }
    }
    Some(text.trim().to_owned()).filter(|text| !text.is_empty() && text.len() < 100_000)
}

fn bounds(condition: &[Token]) -> Vec<(String, String)> {
    let bound = |at: usize| {
        let column = condition[at].name()?;
        let mut rest = condition[at + 1..].iter().peekable();
        let mut operator = String::new();
        while let Some(token) = rest.next_if(|token| token.is_any(&["=", "<", ">", "between", "in", "("])) {
            operator.push_str(token.text);
        }
        let value = rest.next().filter(|value| value.is_literal() && !operator.is_empty())?.text;
        let nudged = value.parse::<i64>().ok().and_then(|number| match operator.as_str() {
            ">" => number.checked_add(1),
            "<" => number.checked_sub(1),
            _ => None,
        });
        Some((column.to_owned(), nudged.map_or_else(|| value.to_owned(), |number| number.to_string())))
    };
    (0..condition.len()).filter_map(bound).take(8).collect()
}

#[cfg(test)]
mod tests {
    use crate::model::Flavour;
    use crate::sql::{Reader, split};

    fn conditions(sql: &str) -> Vec<(String, Option<String>)> {
        split(Flavour::Postgres, sql, Reader::Client)
            .unwrap()
            .remove(0)
            .filters
            .into_iter()
            .map(|filter| (filter.table, filter.condition))
            .collect()
    }

    #[test]
    fn a_plain_condition_is_kept_without_its_qualifiers() {
        let expected = [("Orders".to_owned(), Some("id IN (1, 2) AND note >= 'a;b'".to_owned()))];
        assert_eq!(
            conditions("UPDATE shop.\"Orders\" o SET x = 1 WHERE o.id IN (1, 2) AND note >= 'a;b' RETURNING 1"),
            expected
        );
        assert_eq!(
            conditions("DO $$ BEGIN DELETE FROM \"Orders\" WHERE id IN (1, 2) AND note >= 'a;b'; END $$"),
            expected
        );
        assert_eq!(
            conditions("WITH x AS (SELECT 1 FROM \"Orders\" WHERE id IN (1, 2) AND note >= 'a;b' FOR UPDATE) TABLE x"),
            expected
        );
    }

    #[test]
    fn a_condition_that_might_do_something_is_never_run() {
        for condition in ["id = nextval('s')", "id IN (SELECT 1)", "\"f\"(1)", "s.f (1) = 2"] {
            assert_eq!(conditions(&format!("DELETE FROM t WHERE {condition}")), [("t".to_owned(), None)]);
        }
    }
}
