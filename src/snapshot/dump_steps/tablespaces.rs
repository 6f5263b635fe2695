//! Finds the tablespaces that a statement puts something in, on any engine. A dump does not create them.

use crate::sql::tokens::{Token, Tokens, unquote};

pub fn used_by(tokens: &Tokens) -> Vec<String> {
    // After these, `tablespace` is a column, or the statement is about the tablespace itself.
    const NOT_A_CLAUSE: &[&str] = &["create", "alter", "drop", "add", "column", "rename", "undo", "discard", "import"];
    let first_is = |words: &[&str]| tokens.first().is_some_and(|first| first.is_any(words));
    let is_about_tables =
        first_is(&["create", "alter"]) && !tokens.iter().take(4).any(|it| it.is_any(&["view", "function"]));
    let mut names = Vec::new();
    for at in 1..tokens.len() {
        let (before, token) = (&tokens[at - 1], &tokens[at]);
        let is_clause = token.is("tablespace")
            && (first_is(&["reindex"])
                || (is_about_tables || tokens.contains(&["materialized", "view"]))
                    && !before.is_any(NOT_A_CLAUSE)
                    && !before.is_any(&["(", ",", ".", "select"]));
        if is_clause || (token.is("default_tablespace") && first_is(&["set"])) {
            names.extend(tokens[at + 1..].iter().find(|it| !it.is_any(&["=", "to"])).and_then(name));
        }
    }
    names.retain(|name| !name.is_empty() && !name.starts_with("pg_") && !name.starts_with("innodb_"));
    names
}

fn name(token: &Token) -> Option<String> {
    let bare = token.name().filter(|_| !token.is("default")).map(str::to_owned);
    bare.or_else(|| token.text.starts_with('\'').then(|| unquote(token.text)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::postgres::tokens;

    #[test]
    fn a_clause_is_told_from_a_column() {
        for sql in [
            "SET default_tablespace = fast",
            "ALTER TABLE t SET TABLESPACE \"fast\"",
            "CREATE TABLE t (a int PRIMARY KEY USING INDEX TABLESPACE fast)",
            "REINDEX (TABLESPACE fast) TABLE t",
        ] {
            assert_eq!(used_by(&tokens(sql)), ["fast"], "{sql}");
        }
        for sql in
            ["SET default_tablespace = ''", "CREATE TABLE t (tablespace text)", "ALTER TABLE t ADD tablespace text"]
        {
            assert_eq!(used_by(&tokens(sql)), [""; 0], "{sql}");
        }
    }
}
