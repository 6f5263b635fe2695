//! Names, values and small statements as each engine spells them.

use super::Cell;
use super::tokens::{MOST_TOKENS, Token, Tokens, unquote, without_backslashes};
use super::{mysql, postgres};
use crate::model::{Family, Flavour, TableName};

#[derive(Clone, Copy, Debug)]
pub struct Dialect(pub Flavour);

impl Dialect {
    pub fn family(self) -> Family {
        self.0.family()
    }

    pub fn name(self, name: &str) -> String {
        match self.family() {
            Family::Postgres => postgres::quote(name),
            Family::Mysql => mysql::quote(name),
        }
    }

    pub fn table(self, name: &TableName) -> String {
        format!("{}.{}", self.name(&name.schema), self.name(&name.table))
    }

    pub fn text(self, text: &str) -> String {
        match self.family() {
            Family::Postgres => format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''")),
            Family::Mysql => mysql::literal(text),
        }
    }

    pub fn bytes(self, hex: &str) -> String {
        match self.family() {
            Family::Postgres => format!("pg_catalog.decode('{hex}', 'hex')"),
            Family::Mysql => format!("X'{hex}'"),
        }
    }

    pub fn value(self, cell: &Cell) -> String {
        match cell {
            Cell::Null => "NULL".into(),
            Cell::Text(text) => self.text(text),
            Cell::Number(number) => number.clone(),
            Cell::Bytes(bytes) => self.bytes(&hex::encode(bytes)),
        }
    }

    /// The first of a long text.
    pub fn tokens(self, sql: &str) -> Tokens<'_> {
        self.first_tokens(sql, MOST_TOKENS)
    }

    pub(super) fn all_tokens(self, sql: &str) -> Tokens<'_> {
        self.first_tokens(sql, usize::MAX)
    }

    pub(super) fn first_tokens(self, sql: &str, most: usize) -> Tokens<'_> {
        match self.family() {
            Family::Postgres => postgres::script::first_tokens(sql, most),
            Family::Mysql => mysql::script::first_tokens(sql, most),
        }
    }

    /// The value of a token that is a string.
    pub fn string(self, token: &Token) -> Option<String> {
        let text = token.is_literal().then_some(token.text)?;
        match self.family() {
            Family::Postgres if text.starts_with('$') => postgres::script::string_body(text).map(str::to_owned),
            Family::Postgres if text.starts_with('\'') => Some(unquote(text)),
            Family::Postgres => text.strip_prefix(['E', 'e']).map(|text| without_backslashes(&unquote(text))),
            Family::Mysql => text.starts_with(['\'', '"']).then(|| without_backslashes(&unquote(text))),
        }
    }

    /// Ends a transaction with the errors that a commit would give, and without its work.
    pub fn check_and_roll_back(self) -> &'static str {
        match self.family() {
            Family::Postgres => "SET CONSTRAINTS ALL IMMEDIATE; ROLLBACK",
            Family::Mysql => "ROLLBACK",
        }
    }

    /// Prepares a statement, and gives with it a query that fails once the prepared one would. MySQL prepares a
    /// statement again by itself.
    pub fn prepare(self, number: usize, sql: &str) -> Option<(String, String)> {
        let name = format!("migration_gate_{number}");
        match self.family() {
            Family::Postgres => Some((format!("PREPARE {name} AS {sql}"), format!("EXPLAIN EXECUTE {name}"))),
            Family::Mysql => None,
        }
    }

    /// Gives a row if the session gives up on a lock by itself, in less than ten minutes.
    pub fn if_lock_timeout(self) -> &'static str {
        match self.family() {
            Family::Postgres => "SELECT 1 WHERE current_setting('lock_timeout') <> '0'",
            Family::Mysql => "SELECT 1 FROM DUAL WHERE @@lock_wait_timeout < 600",
        }
    }

    /// Up to `count` of a query's rows, drawn from its first million.
    pub fn draw(self, query: &str, count: usize) -> String {
        let (query, random) = (
            query.trim().trim_end_matches(';'),
            match self.family() {
                Family::Postgres => "random()",
                Family::Mysql => "RAND()",
            },
        );
        format!(
            "SELECT * FROM (SELECT * FROM ({query}\n) AS own LIMIT 1000000) AS drawn ORDER BY {random} LIMIT {count}"
        )
    }

    /// Makes names without a schema mean this one's.
    pub fn use_schema(self, schema: &str) -> String {
        match self.family() {
            Family::Postgres => format!("SET search_path = {}, public", self.name(schema)),
            Family::Mysql => format!("USE {}", self.name(schema)),
        }
    }
}
