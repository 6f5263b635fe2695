//! Parses a statement or a block of code with its engine's parser, within bounds on size, depth and stack.

use std::ops::Range;

use super::cursor::Cursor;
use super::operation::{Name, Operation};
use super::roles::{NamedRole, RoleUse};
use super::tokens::{MOST_TOKENS, Token};
use super::{Dialect, Effect, mysql, postgres};
use crate::model::Family;

/// Code within code within code.
const DEEPEST: usize = 8;
/// Of a longer `INSERT`, only the first row is parsed.
const LONGEST_INSERT: usize = 16 << 10;
const LONGEST_STATEMENT: usize = 8 << 20;
/// The parsers recurse, by at most one level for each word, operator and open bracket.
const MOST_LEVELS: usize = 100_000;
const STACK_OF_A_LEVEL: usize = 4 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parsed {
    /// What the statement itself is.
    pub operation: Operation,
    /// What else runs with it: the writes of its `WITH`, the statements of its block, its calls.
    pub inner: Vec<Operation>,
    /// The tables and views that it names, its own first. They are known even of most `Unknown` statements.
    pub tables: Vec<Name>,
    /// The roles that it creates or needs, also in its code, in the order of the text.
    pub roles: Vec<NamedRole>,
    pub effect: Effect,
    /// Where it stands in the text, without the comments around it and its semicolon.
    pub span: Range<usize>,
}

impl Parsed {
    /// The inner operations, and then its own.
    pub fn operations(&self) -> impl DoubleEndedIterator<Item = &Operation> + Clone {
        self.inner.iter().chain([&self.operation])
    }
}

impl Dialect {
    /// Parses one statement.
    pub fn parse(self, sql: &str) -> Parsed {
        self.parse_lexed(sql, &self.tokens(sql))
    }

    /// `tokens` are the first of `sql`, as `Dialect::tokens` gives them.
    pub(super) fn parse_lexed(self, sql: &str, tokens: &[Token]) -> Parsed {
        let mut parser = Parser::new(self);
        let (operation, effect) = parser.lexed_statement(sql, tokens);
        let own = &tokens[..tokens.iter().rposition(|token| !token.is(";")).map_or(0, |last| last + 1)];
        let start = own.first().map_or(0, |first| first.span_in(sql).start);
        let end = own.last().filter(|_| tokens.len() < MOST_TOKENS).map_or(sql.len(), |last| last.span_in(sql).end);
        parser.finish(operation, effect, start..end)
    }

    /// Parses any number of statements, or the body of a routine or a trigger, as a `Block`.
    pub fn parse_code(self, code: &str) -> Parsed {
        let mut parser = Parser::new(self);
        parser.code(code);
        parser.finish(Operation::Block, Effect::Other, 0..code.len())
    }
}

/// Gathers what a statement has beside its own operation.
pub(super) struct Parser {
    pub dialect: Dialect,
    pub inner: Vec<Operation>,
    pub tables: Vec<Name>,
    roles: Vec<NamedRole>,
    depth: usize,
}

impl Parser {
    fn new(dialect: Dialect) -> Self {
        Self { dialect, inner: Vec::new(), tables: Vec::new(), roles: Vec::new(), depth: 0 }
    }

    fn finish(self, operation: Operation, effect: Effect, span: Range<usize>) -> Parsed {
        let mut seen = std::collections::HashSet::new();
        let all = operation.table().cloned().into_iter().chain(self.tables);
        let tables = all.filter(|table| seen.insert((table.schema.clone(), table.name.clone()))).collect();
        Parsed { operation, inner: self.inner, tables, roles: self.roles, effect, span }
    }

    pub fn statement(&mut self, sql: &str) -> Operation {
        self.lexed_statement(sql, &self.dialect.tokens(sql)).0
    }

    fn lexed_statement(&mut self, sql: &str, tokens: &[Token]) -> (Operation, Effect) {
        if let Some(first_row) = up_to_second_row(sql, tokens) {
            let with_clause = conflict_clause(sql).map(|clause| self.whole_statement(&format!("{first_row} {clause}")));
            return with_clause
                .filter(|it| it.0 != Operation::Unknown)
                .unwrap_or_else(|| self.whole_statement(first_row));
        }
        if tokens.len() < MOST_TOKENS { self.with_enough_stack(sql, tokens) } else { self.whole_statement(sql) }
    }

    fn whole_statement(&mut self, sql: &str) -> (Operation, Effect) {
        match sql.len() > LONGEST_STATEMENT {
            true => (Operation::Unknown, Effect::Other),
            false => self.with_enough_stack(sql, &self.dialect.all_tokens(sql)),
        }
    }

    fn with_enough_stack(&mut self, sql: &str, tokens: &[Token]) -> (Operation, Effect) {
        let levels = most_levels(tokens);
        if levels > MOST_LEVELS {
            return (Operation::Unknown, Effect::Other);
        }
        let (stack, known_tables) = ((levels + 64) * STACK_OF_A_LEVEL, self.tables.len());
        let (operation, effect) = stacker::maybe_grow(stack, stack, || match self.dialect.family() {
            Family::Postgres => postgres::parser::statement(self, sql),
            Family::Mysql => mysql::parser::statement(self, Cursor::new(sql, tokens)),
        });
        self.tables.splice(known_tables..known_tables, operation.table().cloned());
        (operation, effect)
    }

    /// Adds the operations of a block of code to the inner ones.
    pub fn code(&mut self, code: &str) {
        if self.depth == DEEPEST || code.len() > LONGEST_STATEMENT {
            return self.inner.push(Operation::Unknown);
        }
        self.depth += 1;
        self.block(Cursor::new(code, &self.dialect.all_tokens(code)));
        self.depth -= 1;
    }

    /// The inner operations that `parse` finds, for code that does not run now.
    pub fn deferred(&mut self, parse: impl FnOnce(&mut Self)) -> Vec<Operation> {
        let now = std::mem::take(&mut self.inner);
        parse(self);
        std::mem::replace(&mut self.inner, now)
    }

    pub fn role(&mut self, name: &str, usage: RoleUse) {
        self.roles.push(NamedRole { name: name.to_owned(), usage });
    }

    /// Notes the calls of one statement, each function once.
    pub fn calls(&mut self, functions: impl Iterator<Item = Name>) {
        let mut seen = std::collections::HashSet::new();
        self.inner.extend(functions.filter(|it| seen.insert(it.text.clone())).map(Operation::CallFunction));
    }
}

/// A list of constants adds no level, however long it is.
fn most_levels(tokens: &[Token]) -> usize {
    let (mut open, mut most_open, mut others) = (0usize, 0, 0);
    for token in tokens {
        match token.text {
            "(" | "[" => open += 1,
            ")" | "]" => open = open.saturating_sub(1),
            text => others += usize::from(text != "," && !token.is_literal()),
        }
        most_open = most_open.max(open);
    }
    2 * most_open + others
}

/// A long `INSERT ... VALUES` up to the end of its first row.
fn up_to_second_row<'a>(sql: &'a str, tokens: &[Token]) -> Option<&'a str> {
    let mut cursor = Cursor::new(sql, tokens);
    if sql.len() <= LONGEST_INSERT || !cursor.eat_any(&["insert", "replace"]) {
        return None;
    }
    cursor.until(&["values", "value", "select", "with", "set"]);
    cursor.eat_any(&["values", "value"]).then(|| cursor.brackets())??;
    cursor.rest.first().filter(|next| next.is(",")).map(|comma| &sql[..comma.span_in(sql).start])
}

/// What may be the `ON CONFLICT` or `ON DUPLICATE KEY` clause at the end of a long `INSERT`.
fn conflict_clause(sql: &str) -> Option<&str> {
    let end = &sql[sql.floor_char_boundary(sql.len().saturating_sub(LONGEST_INSERT))..];
    let lower = end.to_ascii_lowercase();
    let words = lower.match_indices("conflict").chain(lower.match_indices("duplicate"));
    words.filter_map(|(at, _)| lower[..at].trim_end().strip_suffix("on")).map(str::len).max().map(|at| &end[at..])
}
