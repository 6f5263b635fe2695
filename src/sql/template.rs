//! A user's statement with `:name` and `:name.column` for its parameters.

use super::tokens::{Kind, Token};
use super::{Cell, Dialect};

#[derive(Debug)]
pub struct Template {
    /// Each parameter, after the text that comes before it.
    pieces: Vec<(String, Placeholder)>,
    rest: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placeholder {
    pub name: String,
    pub column: Option<String>,
}

impl Template {
    /// A colon in a string, a comment, a cast or an array's slice is no parameter.
    pub fn new(dialect: Dialect, sql: &str) -> Self {
        let tokens = dialect.tokens(sql);
        let joined = |at: usize| tokens.get(at).filter(|token| !token.follows_space);
        let word = |at: usize| joined(at).filter(|token| matches!(token.kind, Kind::Word(_)));
        let (mut pieces, mut done) = (Vec::new(), 0);
        for (at, colon) in tokens.iter().enumerate().filter(|(_, token)| token.is(":")) {
            let is_a_value = |token: &Token| token.kind != Kind::Mark || token.is_any(&[":", ")", "]"]);
            let follows_a_value = !colon.follows_space && tokens[..at].last().is_some_and(is_a_value);
            let Some(name) = word(at + 1).filter(|_| !follows_a_value) else { continue };
            let column = word(at + 3).filter(|_| joined(at + 2).is_some_and(|dot| dot.is(".")));
            let placeholder = Placeholder { name: name.text.into(), column: column.map(|column| column.text.into()) };
            pieces.push((sql[done..colon.span_in(sql).start].to_owned(), placeholder));
            done = column.unwrap_or(name).span_in(sql).end;
        }
        Self { pieces, rest: sql[done..].to_owned() }
    }

    pub fn placeholders(&self) -> impl Iterator<Item = &Placeholder> {
        self.pieces.iter().map(|(_, placeholder)| placeholder)
    }

    pub fn filled(&self, dialect: Dialect, value: impl Fn(&Placeholder) -> Cell) -> String {
        let filled =
            self.pieces.iter().map(|(before, placeholder)| format!("{before}{}", dialect.value(&value(placeholder))));
        filled.collect::<String>() + &self.rest
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Flavour;

    fn filled(flavour: Flavour, sql: &str) -> String {
        let name =
            |it: &Placeholder| Cell::Number(format!("<{}|{}>", it.name, it.column.as_deref().unwrap_or_default()));
        Template::new(Dialect(flavour), sql).filled(Dialect(flavour), name)
    }

    #[test]
    fn only_a_colon_that_begins_a_value_is_a_parameter() {
        assert_eq!(
            filled(Flavour::Postgres, "SELECT ':a', x::text, y[1:n], (:User.id)::int, 1=:b::int -- :c\n, $$:d$$"),
            "SELECT ':a', x::text, y[1:n], (<User|id>)::int, 1=<b|>::int -- :c\n, $$:d$$"
        );
        assert_eq!(
            filled(Flavour::Mysql, "SET @a := :größe, `:b` = \":c\" # :d"),
            "SET @a := <größe|>, `:b` = \":c\" # :d"
        );
    }

    #[test]
    fn a_value_stays_a_value() {
        let dialect = Dialect(Flavour::Postgres);
        let sql = Template::new(dialect, "SELECT :a, :a").filled(dialect, |_| Cell::Text("'; :a \\".into()));
        assert_eq!(sql, r"SELECT E'''; :a \\', E'''; :a \\'");
    }
}
