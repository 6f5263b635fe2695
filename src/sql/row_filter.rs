//! Which rows a statement updates, deletes or locks, so that probes know where to look first.

use super::Dialect;
use super::operation::Rows;
use super::tokens::Token;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RowFilter {
    pub table: String,
    /// A `WHERE` condition that calls nothing, so that running it changes nothing. Its columns are unqualified.
    pub condition: Option<String>,
    /// Columns, each with a value that the condition compares it with.
    pub bounds: Vec<(String, String)>,
}

impl RowFilter {
    pub(super) fn of(dialect: Dialect, rows: &Rows) -> Self {
        let condition = rows.condition.as_ref().map(|condition| dialect.tokens(&condition.text)).unwrap_or_default();
        Self { table: rows.table.name.clone(), condition: harmless(&condition), bounds: bounds(&condition) }
    }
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
