//! Finds the statements in PL/pgSQL and in MySQL's stored programs, and in the strings that they execute. The two
//! languages have much the same control flow, and no library parses either in full.

use super::cursor::Cursor;
use super::operation::{COMPUTED, Operation};
use super::parse::Parser;
use super::tokens::{Token, starts_with};
use crate::model::Family;

/// The statements that only steer the code.
const CONTROL: &[&str] = &[
    "assert", "close", "continue", "exit", "fetch", "get", "iterate", "leave", "move", "null", "raise", "resignal",
    "signal",
];
/// What a string begins with if it is taken for SQL.
const VERBS: &[&str] = &[
    "alter", "call", "create", "delete", "do", "drop", "grant", "insert", "merge", "rename", "replace", "revoke",
    "select", "set", "truncate", "update", "with",
];

impl Parser {
    pub(super) fn block(&mut self, mut code: Cursor) {
        let (is_postgres, mut is_declaring) = (self.dialect.family() == Family::Postgres, false);
        while !code.is_empty() {
            let has_label = matches!(code.rest, [_, colon, next, ..] if colon.is(":") && !next.is_any(&["=", ":"]));
            if code.is_at(&["<", "<"]) {
                code.take(5);
            } else if code.eat(&["#"]) || has_label {
                code.take(2);
            } else if code.eat(&["begin"]) {
                is_declaring = false;
                code.eat(&["not"]);
                code.eat(&["atomic"]);
            } else if code.eat(&["declare"]) {
                is_declaring = is_postgres;
                if !is_postgres {
                    self.mysql_declaration(&mut code);
                }
            } else if is_declaring {
                self.declaration(code.until(&[";"]));
                code.take(1);
            } else if code.eat(&["end"]) {
                code.eat(&["case"]);
                code.until(&[";"]);
            } else if code.eat_any(&["if", "elsif", "elseif", "when", "while"]) {
                self.expression(code.until(&["then", "loop", "do"]));
                code.take(1);
            } else if code.eat_any(&["case", "until"]) {
                self.expression(code.until(&["when", "end"]));
            } else if code.eat_any(&["for", "foreach"]) {
                code.skip_past(&["in"]);
                self.query_or_expression(code.until(&["loop", "do"]));
                code.take(1);
            } else if !code.eat_any(&[";", "loop", "repeat", "else", "exception"]) {
                self.simple_statement(code.until(&[";"]));
                code.take(1);
            }
        }
    }

    fn declaration(&mut self, mut declaration: Cursor) {
        let variable = declaration.word();
        if declaration.skip_past(&["=", "default"]) {
            self.assignment(variable, declaration);
        }
    }

    /// Stops before the statement of a handler.
    fn mysql_declaration(&mut self, code: &mut Cursor) {
        if !code.rest.get(1).is_some_and(|it| it.is("handler")) {
            return self.declaration(code.until(&[";"]));
        }
        code.take(3);
        loop {
            code.eat_any(&["sqlstate", "not"]);
            code.eat(&["value"]);
            code.take(1);
            if !code.eat(&[","]) {
                break;
            }
        }
    }

    fn simple_statement(&mut self, mut statement: Cursor) {
        let mut after_name = statement;
        let variable = after_name.name().filter(|_| {
            after_name.is_at(&["["]) && after_name.skip_past(&["="])
                || after_name.eat(&[":", "="])
                || after_name.eat(&["="])
        });
        if let Some(variable) = variable {
            self.assignment(variable.name.to_lowercase(), after_name);
        } else if statement.eat(&["return"]) {
            statement.eat_any(&["query", "next"]);
            self.query_or_expression(statement);
        } else if statement.eat(&["open"]) {
            statement.skip_past(&["for"]);
            self.query_or_expression(statement);
        } else if statement.eat(&["perform"]) {
            self.sql(&format!("SELECT {}", statement.text()));
        } else if self.dialect.family() == Family::Mysql && !statement.is_at_any(CONTROL) {
            self.sql(statement.text());
        } else if statement.eat(&["execute"]) {
            self.execute(statement.until(&["into", "using"]));
        } else if !statement.is_at_any(CONTROL) {
            self.sql(&without_into(statement));
        }
    }

    fn sql(&mut self, sql: &str) {
        let operation = self.statement(sql);
        self.inner.push(operation);
    }

    fn query_or_expression(&mut self, text: Cursor) {
        match text.is_at_any(&["select", "with", "insert", "update", "delete", "merge", "execute"]) {
            true => self.simple_statement(text),
            false => self.expression(text),
        }
    }

    /// Only its calls and its subqueries matter.
    fn expression(&mut self, expression: Cursor) {
        if expression.rest.iter().any(|token| token.is("(")) {
            self.statement(&format!("SELECT {}", expression.text()));
        }
    }

    fn assignment(&mut self, variable: String, value: Cursor) {
        self.expression(value);
        self.assign_sql(variable, value);
    }

    /// Keeps the SQL that a variable is given, for an `EXECUTE` that may come.
    pub(super) fn assign_sql(&mut self, name: String, value: Cursor) {
        let code = self.deferred(|parser| parser.execute(value));
        self.inner.push(Operation::Prepare { name, code });
    }

    /// Adds the operations of the SQL that an expression gives. Where that is not one constant, they are what its
    /// strings suggest, and `Unknown`.
    pub(super) fn execute(&mut self, mut value: Cursor) {
        match value.rest {
            [only] if only.is_literal() => return self.code(&self.dialect.string(only).unwrap_or_default()),
            [_] => return self.inner.push(Operation::Execute(value.word())),
            [at, _] if at.is("@") => return self.inner.push(Operation::Execute(value.text().to_lowercase())),
            _ => self.inner.push(Operation::Unknown),
        }
        while !value.is_empty() {
            let is_format = value.eat(&["format", "("]);
            let is_concat = !is_format && value.eat(&["concat", "("]);
            let first = value.rest.first().and_then(|token| self.dialect.string(token)).unwrap_or_default();
            let verb = first.split_whitespace().next().unwrap_or_default();
            if !VERBS.iter().any(|known| known.eq_ignore_ascii_case(verb)) {
                value.take(1);
            } else if is_format {
                value.take(1);
                self.code(&formatted(&first));
            } else {
                let sql = self.joined(&mut value, if is_concat { &[","] } else { &["|", "|"] });
                self.code(&sql);
            }
        }
    }

    /// Passes operands with this operator between them.
    fn joined(&self, value: &mut Cursor, operator: &[&str]) -> String {
        let mut sql = String::new();
        loop {
            sql += &match value.until(&["|", ",", "when", "else", "end", "from"]).rest {
                [only] if only.is_literal() => self.dialect.string(only).unwrap_or_else(|| only.text.to_owned()),
                [call, ..] if call.is_any(&["quote_literal", "quote_nullable", "quote"]) => format!("'{COMPUTED}'"),
                _ => COMPUTED.to_owned(),
            };
            if !value.eat(operator) {
                return sql;
            }
        }
    }
}

/// Fills in the places of PostgreSQL's `format`.
fn formatted(template: &str) -> String {
    let mut parts = template.split('%');
    let mut sql = parts.next().unwrap_or_default().to_owned();
    while let Some(part) = parts.next() {
        let part = part.trim_start_matches(|c: char| c.is_ascii_digit() || c == '$');
        sql += &match part.split_at_checked(1) {
            Some(("L", rest)) => format!("'{COMPUTED}'{rest}"),
            Some((_, rest)) => format!("{COMPUTED}{rest}"),
            None => format!("%{}", parts.next().unwrap_or_default()),
        };
    }
    sql
}

/// A statement of PL/pgSQL without the variables that take its result.
fn without_into(statement: Cursor) -> String {
    let mut rest = statement;
    while statement.is_at_any(&["select", "with", "insert", "update", "delete", "merge"]) {
        let is_table = rest.until(&["into"]).rest.last().is_some_and(|it: &Token| it.is_any(&["insert", "merge"]));
        let before = rest.since(statement);
        if !starts_with(rest.take(1).rest, &["into"]) {
            break;
        } else if !is_table {
            rest.eat(&["strict"]);
            while rest.name().is_some() && rest.eat(&[","]) {}
            return format!("{} {}", before.text(), rest.text());
        }
    }
    statement.text().to_owned()
}
