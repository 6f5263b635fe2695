//! What a statement does to user variables, which a second run or another session would not find as they were.

use crate::sql::tokens::{Kind, Token};

/// Whether the statement may assign one anything but a constant or a setting of the session.
pub fn computes_a_variable(sql: &str) -> bool {
    let tokens = super::tokens(sql);
    let is_variable = |token: &Token| {
        let (before, own) = sql.split_at(token.span_in(sql).start);
        own.starts_with('@') && !own.starts_with("@@") && !before.ends_with('@')
    };
    let is_constant = |token: &Token| {
        let is_operator = token.kind == Kind::Mark && !token.text.starts_with('@');
        token.is_literal() || is_operator || token.is_any(&["null", "true", "false"])
    };
    let is_setting = |value: &[Token]| {
        let text: String = value.iter().map(|token| token.text.to_lowercase()).collect();
        let name = text.strip_prefix("@@").and_then(|it| it.rsplit('.').next());
        text.chars().skip(2).all(|c| c.is_ascii_alphanumeric() || "_.".contains(c))
            && name.is_some_and(|name| !["identity", "last_insert_id", "timestamp"].contains(&name))
    };
    let is_computed = |assignment: &[Token]| {
        let mut value = assignment.splitn(2, |token| token.is("=")).skip(1);
        assignment.first().is_some_and(is_variable) && value.any(|it| !it.iter().all(is_constant) && !is_setting(it))
    };
    match tokens.split_first() {
        Some((verb, rest)) if verb.is("set") => rest.split(|token| token.is(",")).any(is_computed),
        Some((verb, rest)) if verb.is_any(&["call", "get"]) => rest.iter().any(is_variable),
        // A routine's or trigger's body does not run here.
        Some((verb, _)) if verb.is("create") => false,
        _ => tokens.contains(&[":", "="]) || tokens.windows(2).any(|it| it[0].is("into") && is_variable(&it[1])),
    }
}

/// Whether it keeps a value from one row to the next.
pub fn carries_a_value(sql: &str) -> bool {
    let tokens = super::tokens(sql);
    tokens.contains(&[":", "="]) || tokens.contains(&["last_insert_id"])
}
