//! Reads keys and checks from the statements that `pg_dump` and `SHOW CREATE TABLE` write. The catalog cannot tell
//! them, since they are only built once the rows are there.

use crate::model::TableName;
use crate::sql::Dialect;
use crate::sql::tokens::{Token, Tokens, starts_with};

#[derive(Clone, Debug, Default)]
pub struct Constraints {
    pub checks: Vec<Check>,
    pub keys: Vec<UniqueKey>,
    pub foreign_keys: Vec<ForeignKey>,
    /// What indexes compute, which must not fail on a row.
    pub expressions: Vec<Check>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Check {
    /// For people: `the check orders_total_check`.
    pub title: String,
    pub sql: String,
}

/// An exclusion constraint counts as one.
#[derive(Clone, Debug, PartialEq)]
pub struct UniqueKey {
    pub name: String,
    /// Every name in its columns and expressions.
    pub names: Vec<String>,
    pub predicate: Option<String>,
    pub nulls_are_equal: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ForeignKey {
    pub name: String,
    pub columns: Vec<String>,
    pub parent: TableName,
    pub parent_columns: Vec<String>,
}

impl Constraints {
    pub fn extend(&mut self, more: Self) {
        self.checks.extend(more.checks);
        self.keys.extend(more.keys);
        self.foreign_keys.extend(more.foreign_keys);
        self.expressions.extend(more.expressions);
    }

    /// The table and the constraints of a `CREATE INDEX` or an `ALTER TABLE ... ADD`.
    pub fn added_by(dialect: Dialect, sql: &str) -> Option<(TableName, Self)> {
        let tokens = dialect.tokens(sql);
        let is_index = tokens.starts_with(&["create", "index"]) || tokens.starts_with(&["create", "unique", "index"]);
        let before_table = tokens.iter().position(|token| token.is(if is_index { "on" } else { "table" }))?;
        let rest = &tokens[before_table + 1..];
        let (table, rest) = table_name(if rest.first()?.is("only") { &rest[1..] } else { rest }, "")?;
        let mut found = Self::default();
        if is_index {
            found.add_index(sql, tokens.get(before_table.checked_sub(1)?)?.name()?, tokens[1].is("unique"), rest);
        } else if tokens.starts_with(&["alter", "table"]) && rest.first()?.is("add") {
            for item in split(rest, ",") {
                found.add_definition(sql, &table, item.get(1..)?);
            }
        } else {
            return None;
        }
        Some((table, found))
    }

    /// One of the definitions in a `CREATE TABLE`, or what follows an `ADD`.
    pub fn add_definition(&mut self, sql: &str, table: &TableName, mut item: &[Token]) {
        let mut name = "";
        if let [first, own, rest @ ..] = item
            && first.is("constraint")
        {
            (name, item) = (own.name().unwrap_or_default(), rest);
        }
        let Some(first) = item.first() else { return };
        let before_brackets = item.iter().take_while(|token| !token.is("(")).last().and_then(Token::name);
        let index = if name.is_empty() && !first.is("primary") { before_brackets.unwrap_or_default() } else { name };
        if first.is_any(&["primary", "unique", "exclude", "key"]) {
            self.add_index(sql, if index.is_empty() { "PRIMARY" } else { index }, !first.is("key"), item);
        } else if first.is("foreign") {
            self.foreign_keys.extend(foreign_key(name, table, item));
        } else if let Some(at) = item.iter().position(|token| token.is("check"))
            && !item.windows(2).any(|pair| starts_with(pair, &["not", "enforced"]))
        {
            let title = match name {
                "" => format!("the check on {}", first.name().unwrap_or_default()),
                name => format!("the check {name}"),
            };
            self.checks.extend(bracketed(&item[at..]).map(|(inner, _)| Check { title, sql: text(sql, inner).into() }));
        }
    }

    fn add_index(&mut self, sql: &str, name: &str, is_unique: bool, tokens: &[Token]) {
        let Some((parts, rest)) = bracketed(tokens) else { return };
        for part in split(parts, ",") {
            // MySQL writes a column's prefix like a call, with the column in backticks.
            if let Some((_, after)) = bracketed(part).filter(|_| !part[0].text.starts_with('`')) {
                let sql = text(sql, &part[..part.len() - after.len()]).into();
                self.expressions.push(Check { title: format!("the index {name}"), sql });
            }
        }
        if is_unique {
            let predicate = rest.iter().position(|token| token.is("where")).map(|at| {
                let ends = |token: &&Token| !token.is("deferrable");
                text(sql, &rest[at + 1..][..rest[at + 1..].iter().take_while(ends).count()]).to_owned()
            });
            let nulls_are_equal = tokens.windows(3).any(|words| starts_with(words, &["nulls", "not", "distinct"]));
            self.keys.push(UniqueKey { name: name.into(), names: column_names(parts), predicate, nulls_are_equal });
        }
    }
}

fn foreign_key(name: &str, table: &TableName, item: &[Token]) -> Option<ForeignKey> {
    let (columns, rest) = bracketed(item)?;
    let (parent, rest) = table_name(rest.get(1..)?, &table.schema)?;
    let (columns, parent_columns) = (column_names(columns), column_names(bracketed(rest)?.0));
    (columns.len() == parent_columns.len()).then(|| ForeignKey { name: name.into(), columns, parent, parent_columns })
}

fn table_name<'t, 'a>(tokens: &'t [Token<'a>], usual_schema: &str) -> Option<(TableName, &'t [Token<'a>])> {
    let (schema, table, rest) = match tokens {
        [schema, dot, table, rest @ ..] if dot.is(".") => (schema.name()?, table.name()?, rest),
        [table, rest @ ..] => (usual_schema, table.name()?, rest),
        [] => return None,
    };
    Some((TableName { schema: schema.into(), table: table.into() }, rest))
}

/// Whether this token may name a column, and not a function, a type or a field.
pub fn is_column(tokens: &[Token], at: usize) -> bool {
    let is_call = tokens.get(at + 1).is_some_and(|next| next.is("(")) && !tokens[at].text.starts_with('`');
    let is_qualified = tokens.get(at + 1).is_some_and(|next| next.is("."));
    let follows_mark = at > 0 && tokens[at - 1].is_any(&[":", ".", "as", "collate"]);
    tokens[at].name().is_some() && !is_call && !is_qualified && !follows_mark
}

pub fn column_names(tokens: &[Token]) -> Vec<String> {
    (0..tokens.len()).filter(|at| is_column(tokens, *at)).filter_map(|at| tokens[at].name().map(String::from)).collect()
}

/// What is in the first brackets, and what follows them.
pub fn bracketed<'t, 'a>(tokens: &'t [Token<'a>]) -> Option<(&'t [Token<'a>], &'t [Token<'a>])> {
    let outer = Tokens::at_depth(tokens);
    let mut brackets = outer.iter().filter(|(_, token)| token.is_any(&["(", ")"]));
    let (open, close) = (brackets.next()?.0, brackets.next()?.0);
    Some((&tokens[open + 1..close], &tokens[close + 1..]))
}

/// Cuts at a mark or a word, outside brackets. The `AND` of a `BETWEEN` and all within a `CASE` are no such word.
pub fn split<'t, 'a>(tokens: &'t [Token<'a>], separator: &str) -> Vec<&'t [Token<'a>]> {
    let (mut parts, mut start, mut depth, mut is_in_between) = (Vec::new(), 0, 0usize, false);
    for (at, token) in Tokens::at_depth(tokens) {
        depth = (depth + usize::from(token.is_any(&["case", "["]))).saturating_sub(token.is_any(&["end", "]"]).into());
        if token.is(separator) && depth == 0 && !(is_in_between && token.is("and")) {
            parts.push(&tokens[start..at]);
            start = at + 1;
        }
        is_in_between = token.is("between") || (is_in_between && !token.is("and"));
    }
    parts.push(&tokens[start..]);
    parts.retain(|part| !part.is_empty());
    parts
}

/// From the first of these tokens to the last.
pub fn text<'a>(sql: &'a str, tokens: &[Token]) -> &'a str {
    tokens.first().zip(tokens.last()).map_or("", |(first, last)| &sql[first.span_in(sql).start..last.span_in(sql).end])
}

/// The operands of an expression's outermost `AND` or `OR`, however they are bracketed; else the expression alone.
pub fn operands(dialect: Dialect, sql: &str, operator: &str) -> Vec<String> {
    fn gather<'t, 'a>(mut tokens: &'t [Token<'a>], operator: &str) -> Vec<&'t [Token<'a>]> {
        while let Some((inner, [])) = bracketed(tokens).filter(|_| tokens[0].is("(")) {
            tokens = inner;
        }
        let parts = split(tokens, operator);
        if parts.len() < 2 || (operator == "and" && split(tokens, "or").len() > 1) {
            return vec![tokens];
        }
        parts.into_iter().flat_map(|part| gather(part, operator)).collect()
    }
    let tokens = dialect.tokens(sql);
    gather(&tokens, operator).into_iter().map(|part| text(sql, part).to_owned()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Flavour;

    #[test]
    fn keys_are_read_as_each_engine_writes_them() {
        let sql = "CREATE UNIQUE INDEX i ON ONLY s.\"T\" USING btree (a, lower((b)::text)) WHERE (c IS NULL)";
        let (table, found) = Constraints::added_by(Dialect(Flavour::Postgres), sql).unwrap();
        assert_eq!((table.to_string(), &found.keys[0].names), ("s.T".into(), &vec!["a".into(), "b".into()]));
        assert_eq!(found.keys[0].predicate.as_deref(), Some("(c IS NULL)"));
        assert_eq!(found.expressions[0].sql, "lower((b)::text)");

        let sql = "ALTER TABLE `d`.`t` ADD UNIQUE KEY `u` (`a`(9),`b`), ADD KEY `k` (`c`),
            ADD CONSTRAINT `f` FOREIGN KEY (`a`, `b`) REFERENCES `p` (`x`, `y`) ON DELETE CASCADE";
        let found = Constraints::added_by(Dialect(Flavour::Mysql), sql).unwrap().1;
        assert_eq!((found.keys.len(), found.keys[0].names.join(" "), found.expressions.len()), (1, "a b".into(), 0));
        assert_eq!(found.foreign_keys[0].parent.to_string(), "d.p");
    }

    #[test]
    fn only_the_outermost_operator_splits() {
        let split = |sql| operands(Dialect(Flavour::Mysql), sql, "and");
        assert_eq!(split("((a between 1 and 2) and (b and (c or d)))"), ["a between 1 and 2", "b", "c or d"]);
        assert_eq!(split("a and b or c"), ["a and b or c"]);
        assert_eq!(split("case when a and b then c end and d"), ["case when a and b then c end", "d"]);
    }
}
