//! A statement, taken apart as far as a rewrite needs. The text only points: the proof judges what comes of it.

use crate::sql::Dialect;
use crate::sql::statement::table_at;
use crate::sql::tokens::{MOST_TOKENS, Token, Tokens, split_at_word};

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
    /// In MySQL `SET t.a = 1` sets the column a, and in PostgreSQL a field of the column t.
    has_qualified_targets: bool,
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
        Self { sql, tokens, verb, table, has_qualified_targets: dialect.either(false, true) }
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
        let (assignments, _) = self.assignments();
        let mut targets = assignments.iter().flat_map(|[target, _]| *target);
        if let Some(column) = targets.find(|token| key.iter().any(|name| is_named(token, name))) {
            return Err(format!("it changes {}, by which the batches would be cut", column.text));
        }
        const CLAUSES: &[&str] =
            &["set", "where", "using", "join", "inner", "left", "right", "cross", "straight_join", "force", "use"];
        let alias = skip(rest, &["as"]).first().filter(|token| token.name().is_some() && !token.is_any(CLAUSES));
        let assignment = |[target, value]: &[&[Token]; 2]| {
            Some(Assignment { column: target.last()?.name()?.to_owned(), value: self.text(value) })
        };
        Ok(RowChange {
            head: self.text(&self.tokens[..self.head().len() + end]),
            condition: rest.get(end + 1..).map(|condition| self.text(condition)),
            alias: alias.unwrap_or(table).text,
            joins: outer(&rest[..end], &["from", "using"]).is_some(),
            assignments: assignments.iter().filter(|it| is_comparable(it)).filter_map(assignment).collect(),
        })
    }

    /// The two sides of each assignment of an `UPDATE`, and its `WHERE`.
    fn assignments(&self) -> (Vec<[&[Token<'a>]; 2]>, &[Token<'a>]) {
        let rest = self.rest();
        let (list, condition) = rest.split_at(outer(rest, &["where"]).unwrap_or(rest.len()));
        let list = outer(list, &["set"]).map_or(&[][..], |set| &list[set + 1..]);
        let is_from = |at: &usize| list[*at].is("from") && (*at == 0 || !list[at - 1].is("distinct"));
        let end = Tokens::at_depth(list).into_iter().map(|(at, _)| at).find(is_from).unwrap_or(list.len());
        let sides = split_at_commas(&list[..end]).into_iter().filter_map(|it| split_at_word(it, "="));
        (sides.map(<[_; 2]>::from).collect(), condition)
    }

    /// Whether a second visit to a row does no harm, and the rows that are still to be changed can be told from the
    /// others: a `DELETE`, or an `UPDATE` whose values read no column that it sets. If all values are volatile, its
    /// `WHERE` must read one.
    pub fn is_idempotent(&self) -> bool {
        let (assignments, condition) = self.assignments();
        let column = |[target, _]: &[&'_ [Token<'a>]; 2]| match target {
            [_, dot, rest @ ..] if dot.is(".") && self.has_qualified_targets => rest.to_vec(),
            all => all.to_vec(),
        };
        let targets: Vec<_> = assignments.iter().flat_map(column).collect();
        let is_target = |name: &str| targets.iter().filter_map(Token::name).any(|it| it.eq_ignore_ascii_case(name));
        let reads_one = |tokens: &[Token]| tokens.iter().filter_map(Token::name).any(is_target);
        let can_tell = reads_one(condition) || assignments.iter().any(is_comparable);
        self.verb == Verb::Delete || (can_tell && !assignments.iter().any(|[_, value]| reads_one(value)))
    }
}

/// One column gets a value that is the same each time.
fn is_comparable([target, value]: &[&[Token]; 2]) -> bool {
    const VOLATILE: &[&str] = &[
        "default",
        "now",
        "sysdate",
        "random",
        "rand",
        "nextval",
        "uuid",
        "curdate",
        "curtime",
        "unix_timestamp",
        "localtime",
        "localtimestamp",
        "timeofday",
    ];
    let is_volatile = |at: usize| {
        let word = value[at].text.to_ascii_lowercase();
        let is_call = value.get(at + 1).is_some_and(|next| next.is("("));
        (value[at].is_any(VOLATILE) && (is_call || word != "uuid"))
            || word.starts_with("current_time")
            || word == "current_date"
            || (is_call && ["uuid", "random", "_timestamp"].iter().any(|part| word.contains(part)))
    };
    !target.iter().any(|it| it.is_any(&["(", "["])) && !(0..value.len()).any(is_volatile)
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
    /// Those of an `UPDATE` whose values are the same each time.
    assignments: Vec<Assignment<'a>>,
}

pub struct Assignment<'a> {
    /// The column's name, which is not SQL.
    pub column: String,
    pub value: &'a str,
}

impl RowChange<'_> {
    pub fn within(&self, range: &str) -> String {
        let own = self.condition.map(|condition| format!("\n  AND ({condition})")).unwrap_or_default();
        format!("{}\nWHERE {range}{own}", self.head)
    }

    /// An idempotent statement, for only the rows that it has yet to change. `differs` gives the condition that a column
    /// does not have its value.
    pub fn unchanged_within(&self, range: &str, differs: impl Fn(&Assignment) -> Option<String>) -> String {
        let conditions: Vec<_> = self.assignments.iter().filter_map(differs).collect();
        match conditions.is_empty() {
            true => self.within(range),
            false => self.within(&format!("{range} AND ({})", conditions.join(" OR "))),
        }
    }

    /// The same over the whole table, for the rows that the batches have missed.
    pub fn sweep(&self, differs: impl Fn(&Assignment) -> Option<String>) -> String {
        self.unchanged_within("TRUE", differs)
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Flavour;

    #[test]
    fn a_statement_is_idempotent_if_its_values_read_nothing_that_it_sets() {
        for (sql, expected) in [
            ("DELETE FROM t WHERE a > 1", true),
            ("UPDATE t SET a = 1", true),
            ("UPDATE t SET a = lower(b), at = now()", true),
            ("UPDATE t SET a = gen_random_uuid() WHERE a IS NULL", true),
            ("UPDATE t SET a = u.b FROM u, v WHERE u.id = v.a", true),
            ("UPDATE t SET a = a * 100", false),
            ("UPDATE t SET a = b, b = a", false),
            ("UPDATE t SET (a, b) = (b, 1)", false),
            ("UPDATE t SET a = b IS DISTINCT FROM a", false),
            ("UPDATE t SET at = now()", false),
        ] {
            assert_eq!(Parsed::new(Dialect(Flavour::Postgres), sql).is_idempotent(), expected, "{sql}");
        }
    }
}
