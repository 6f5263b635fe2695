//! A statement, taken apart as far as a rewrite needs. The text only points: the proof judges what comes of it.

use crate::sql::Dialect;
use crate::sql::statement::table_at;
use crate::sql::tokens::{MOST_TOKENS, Token, Tokens};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    AlterTable,
    CreateIndex,
    Update,
    Delete,
    Reindex,
    Refresh,
    RenameTable,
    Other,
}

pub struct Parsed<'a> {
    sql: &'a str,
    pub tokens: Tokens<'a>,
    pub verb: Verb,
    /// The positions of the tokens that name its table.
    table: Option<std::ops::Range<usize>>,
}

impl<'a> Parsed<'a> {
    pub fn new(dialect: Dialect, sql: &'a str) -> Self {
        let tokens = dialect.tokens(sql);
        let after = |words: &[&str]| outer(&tokens, words).map(|at| at + 1);
        let creates_index = tokens.starts_with(&["create"]) && tokens.iter().take(3).any(|token| token.is("index"));
        let (verb, from) = match () {
            () if tokens.len() >= MOST_TOKENS => (Verb::Other, None),
            () if tokens.starts_with(&["alter", "table"]) => (Verb::AlterTable, Some(2)),
            () if creates_index => (Verb::CreateIndex, after(&["on"])),
            () if tokens.starts_with(&["update"]) => (Verb::Update, Some(1)),
            () if tokens.starts_with(&["delete", "from"]) => (Verb::Delete, Some(2)),
            () if tokens.starts_with(&["reindex"]) => (Verb::Reindex, after(&["index", "table"])),
            () if tokens.starts_with(&["refresh"]) => (Verb::Refresh, after(&["view"])),
            () if tokens.starts_with(&["rename", "table"]) => (Verb::RenameTable, Some(2)),
            () => (Verb::Other, None),
        };
        let table = from.and_then(|from| table_at(&tokens, from)).map(|(_, end)| {
            let is_qualified = end >= 3 && tokens[end - 2].is(".");
            end - if is_qualified { 3 } else { 1 }..end
        });
        Self { sql, tokens, verb, table }
    }

    /// As it is written, from the first of the tokens to the last.
    pub fn text(&self, tokens: &[Token]) -> &'a str {
        let span = |token: &Token| token.span_in(self.sql);
        tokens.first().zip(tokens.last()).map_or("", |(first, last)| &self.sql[span(first).start..span(last).end])
    }

    pub fn whole(&self) -> &'a str {
        self.text(&self.tokens)
    }

    /// The schema, if it is given, and the name.
    pub fn table_tokens(&self) -> &[Token<'a>] {
        self.table.clone().map_or(&[], |range| &self.tokens[range])
    }

    /// As the statement spells it.
    pub fn table(&self) -> &'a str {
        self.text(self.table_tokens())
    }

    /// Up to and with the table's name.
    pub fn head(&self) -> &[Token<'a>] {
        &self.tokens[..self.table.as_ref().map_or(0, |range| range.end)]
    }

    /// What follows the table's name.
    pub fn rest(&self) -> &[Token<'a>] {
        &self.tokens[self.head().len()..]
    }

    /// The changes of an `ALTER TABLE`.
    pub fn actions(&self) -> Vec<&[Token<'a>]> {
        split_at_commas(self.rest())
    }

    pub fn has(&self, words: &[&str]) -> bool {
        outer(&self.tokens, words).is_some()
    }

    pub fn begins_with_any(&self, words: &[&str]) -> bool {
        self.tokens.first().is_some_and(|first| first.is_any(words))
    }

    /// `ALTER TABLE t RENAME ...` with no other change, or `RENAME TABLE t TO u`.
    pub fn rename(&self) -> Option<Rename<'_, 'a>> {
        match (self.verb, self.rest()) {
            (Verb::RenameTable, [to, new]) if to.is("to") => Some(Rename::Table { new }),
            (Verb::AlterTable, [rename, rest @ ..]) if rename.is("rename") => match skip(rest, &["column"]) {
                [to, new] if to.is_any(&["to", "as"]) => Some(Rename::Table { new }),
                [old, to, new] if to.is("to") => Some(Rename::Column { old, new }),
                _ => None,
            },
            _ => None,
        }
    }

    /// Takes an `UPDATE` or a `DELETE` apart for batches, or says why batches would do something else.
    pub fn row_change(&self, key: &[&str]) -> Result<RowChange<'a>, String> {
        let (rest, table) = (self.rest(), self.table_tokens().last().ok_or("its table cannot be read")?);
        let is_named = |token: &Token, name: &str| token.name().is_some_and(|own| own.eq_ignore_ascii_case(name));
        let reads_itself = rest.iter().enumerate().any(|(at, token)| {
            is_named(token, table.name().unwrap_or_default()) && !rest.get(at + 1).is_some_and(|next| next.is("."))
        });
        if reads_itself {
            return Err("it reads the table that it changes, so each batch would see what the earlier ones did".into());
        } else if let Some(at) = outer(rest, &["limit", "returning", "order"]) {
            return Err(format!("its {} would apply to each batch", rest[at].text.to_uppercase()));
        }
        let end = outer(rest, &["where"]).unwrap_or(rest.len());
        let assignments = outer(rest, &["set"]).and_then(|set| rest.get(set + 1..end)).unwrap_or_default();
        let targets = split_at_commas(assignments).into_iter().flat_map(|it| it.iter().take_while(|t| !t.is("=")));
        if let Some(column) = targets.into_iter().find(|token| key.iter().any(|name| is_named(token, name))) {
            return Err(format!("it changes {}, by which the batches would be cut", column.text));
        }
        const CLAUSES: &[&str] =
            &["set", "where", "using", "join", "inner", "left", "right", "cross", "straight_join", "force", "use"];
        let alias = skip(rest, &["as"]).first().filter(|token| token.name().is_some() && !token.is_any(CLAUSES));
        Ok(RowChange {
            head: self.text(&self.tokens[..self.head().len() + end]),
            condition: rest.get(end + 1..).map(|condition| self.text(condition)),
            alias: alias.unwrap_or(table).text,
            joins: outer(&rest[..end], &["from", "using"]).is_some(),
        })
    }

    /// Whether it may meet a row twice with no harm, and leaves out the rows that it has changed: a `DELETE`, or an
    /// `UPDATE` whose `WHERE` reads a column that it sets, and whose values read none.
    pub fn is_repeatable_on_a_row(&self) -> bool {
        let rest = self.rest();
        let (assignments, condition) = rest.split_at(outer(rest, &["where"]).unwrap_or(rest.len()));
        let assignments = outer(assignments, &["set"]).map_or(&[][..], |set| &assignments[set + 1..]);
        let sides = |it: &'_ [Token]| it.iter().position(|token| token.is("=")).unwrap_or(0);
        let (targets, values): (Vec<_>, Vec<_>) =
            split_at_commas(assignments).into_iter().map(|it| it.split_at(sides(it))).unzip();
        let targets: Vec<_> = targets.into_iter().flatten().filter_map(Token::name).collect();
        let reads_one = |tokens: &[Token]| tokens.iter().filter_map(Token::name).any(|name| targets.contains(&name));
        self.verb == Verb::Delete || (reads_one(condition) && !values.into_iter().any(reads_one))
    }
}

pub enum Rename<'t, 'a> {
    Table { new: &'t Token<'a> },
    Column { old: &'t Token<'a>, new: &'t Token<'a> },
}

pub struct RowChange<'a> {
    /// All before its `WHERE`.
    pub head: &'a str,
    pub condition: Option<&'a str>,
    /// What the statement calls its table.
    pub alias: &'a str,
    /// It has other tables in PostgreSQL's `FROM` or `USING`.
    pub joins: bool,
}

impl RowChange<'_> {
    pub fn within(&self, range: &str) -> String {
        let own = self.condition.map(|condition| format!("\n  AND ({condition})")).unwrap_or_default();
        format!("{}\nWHERE {range}{own}", self.head)
    }
}

/// The first of the words outside brackets.
pub fn outer(tokens: &[Token], words: &[&str]) -> Option<usize> {
    Tokens::at_depth(tokens).into_iter().find(|(_, token)| token.is_any(words)).map(|(at, _)| at)
}

/// Without these first words, if it has them all.
pub fn skip<'t, 'a>(tokens: &'t [Token<'a>], words: &[&str]) -> &'t [Token<'a>] {
    if crate::sql::tokens::starts_with(tokens, words) { &tokens[words.len()..] } else { tokens }
}

/// At those outside round and square brackets.
pub fn split_at_commas<'t, 'a>(tokens: &'t [Token<'a>]) -> Vec<&'t [Token<'a>]> {
    let mut depth = 0;
    let parts = tokens.split(|token| {
        depth += i32::from(token.is_any(&["(", "["])) - i32::from(token.is_any(&[")", "]"]));
        depth == 0 && token.is(",")
    });
    parts.filter(|part| !part.is_empty()).collect()
}
