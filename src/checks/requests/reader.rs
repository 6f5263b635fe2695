//! Walks the statements, and the code that they run: blocks, routines that they call, and strings that they execute.

use std::collections::{HashMap, HashSet};

use super::{Action, Name, Request, Requests, ddl, dml};
use crate::engine::Schema;
use crate::rehearsal::StatementId;
use crate::sql::postgres::script::string_body;
use crate::sql::tokens::{Token, starts_with, unquote};
use crate::sql::{Dialect, Words};

const DEEPEST: usize = 8;
const VERBS: &[&str] = &["insert", "update", "delete", "truncate", "alter", "drop", "rename", "create", "with", "set"];

pub struct Reader<'a> {
    dialect: Dialect,
    catalog: &'a Schema,
    /// The routines that the statements so far have created.
    routines: HashMap<String, String>,
    /// Those that the current statement has called already.
    called: HashSet<String>,
    place: StatementId,
    pub requests: Requests,
}

impl<'a> Reader<'a> {
    pub fn new(dialect: Dialect, catalog: &'a Schema) -> Self {
        let (routines, called, place, requests) = Default::default();
        Self { dialect, catalog, routines, called, place, requests }
    }

    pub fn read_statement(&mut self, place: StatementId, sql: &str) {
        self.place = place;
        self.called.clear();
        self.read_code(sql, 0);
    }

    fn read_code(&mut self, sql: &str, depth: usize) {
        if depth > DEEPEST {
            return;
        }
        let tokens = self.dialect.tokens(sql);
        let mut rest: &[Token] = &tokens;
        while !rest.is_empty() {
            let mut length = rest.iter().position(|token| token.is(";")).unwrap_or(rest.len());
            if let Some(kind_at) = stored_code_at(&rest[..length]) {
                // A body that is not a string has semicolons of its own.
                if rest[..length].iter().any(|token| token.is_any(&["begin", "then"])) {
                    length = rest.len();
                }
                self.define(&rest[..length], kind_at, sql);
            } else {
                self.read_one(&rest[..length], depth);
            }
            rest = rest.get(length + 1..).unwrap_or_default();
        }
    }

    /// What a routine, a trigger or an event would do is not asked for until it runs.
    fn define(&mut self, tokens: &[Token], kind_at: usize, sql: &str) {
        if !tokens[kind_at].is_any(&["function", "procedure"]) {
            return;
        }
        let Some(((name, end), last)) = name_at(tokens, kind_at + 1).zip(tokens.last()) else { return };
        let quoted = tokens.windows(2).find(|pair| pair[0].is("as") && pair[1].is_literal());
        let body = match quoted.filter(|_| self.dialect.either(true, false)) {
            Some(pair) => self.string(&pair[1]),
            None => sql[tokens[end - 1].span_in(sql).end..last.span_in(sql).end].to_owned(),
        };
        self.routines.insert(name.table, body);
    }

    fn string(&self, token: &Token) -> String {
        match token.text.starts_with('$') {
            true => string_body(token.text).unwrap_or_default().to_owned(),
            false => unquote(token.text.trim_start_matches(['E', 'e'])),
        }
    }

    fn read_one(&mut self, tokens: &[Token], depth: usize) {
        let Some(first) = tokens.first() else { return };
        // In a block, the statement may follow `BEGIN` or `IF ... THEN`.
        let begins_at =
            |at: usize| at == 0 || tokens[at - 1].is_any(&["begin", "then", "else", "loop", "do", "atomic"]);
        let defines = |at: &usize| {
            begins_at(*at) && tokens[*at].is_any(&["alter", "create", "drop", "rename", "set", "grant", "revoke"])
        };
        let definition = (0..tokens.len()).find(defines).map(|at| &tokens[at..]);
        let mut found = Vec::new();
        match definition {
            Some(definition) => {
                ddl::read(definition, &mut found);
                self.requests.definitions.push((self.place, words(definition)));
            }
            None => dml::read(tokens, depth == 0, &mut found),
        }
        for (table, action) in found {
            self.requests.push(Request { place: self.place, table, action });
        }
        if switches_checks_off(tokens) {
            self.requests.checks_off.get_or_insert(self.place);
        }
        if definition.is_none_or(|definition| definition[0].is("set")) {
            self.read_calls(tokens, depth);
            self.read_strings(tokens, first.is("do") && depth == 0, depth);
        }
    }

    fn read_calls(&mut self, tokens: &[Token], depth: usize) {
        let is_call =
            |at: &usize| tokens.get(at + 1).is_some_and(|next| next.is("(")) || (*at > 0 && tokens[at - 1].is("call"));
        for name in (0..tokens.len()).filter(is_call).filter_map(|at| lower_name(&tokens[at])) {
            let body = self.routines.get(&name).or_else(|| self.catalog.routine_bodies.get(&name));
            if let Some(body) = body.filter(|_| !self.called.contains(&name)).cloned() {
                self.called.insert(name);
                self.read_code(&body, depth + 1);
            }
        }
    }

    fn read_strings(&mut self, tokens: &[Token], is_block: bool, depth: usize) {
        let executes = tokens.iter().position(|token| token.is_any(&["execute", "prepare"]));
        let is_one_string = |at: usize| tokens.len() == at + 2 && tokens[at + 1].is_literal();
        self.requests.has_dynamic_sql |= executes.is_some_and(|at| !is_one_string(at));
        let is_assignment = tokens.iter().any(|token| token.is_any(&["@", ":"]));
        if !is_block && executes.is_none() && !(is_assignment && (depth > 0 || tokens[0].is_any(&["set", "select"]))) {
            return;
        }
        for token in tokens.iter().filter(|token| token.is_literal()) {
            let code = self.string(token);
            let verb = code.split_whitespace().next().unwrap_or_default();
            if is_block || VERBS.iter().any(|known| known.eq_ignore_ascii_case(verb)) {
                self.read_code(&code, depth + 1);
            }
        }
    }
}

/// Where `FUNCTION`, `TRIGGER` or the like stands, in a statement that creates one.
fn stored_code_at(tokens: &[Token]) -> Option<usize> {
    let head = tokens.first().filter(|first| first.is("create")).map_or(&[][..], |_| tokens).iter().take(14);
    let mut head = head.take_while(|token| !token.is_any(&["table", "view", "index", "type", "policy", "aggregate"]));
    head.position(|token| token.is_any(&["function", "procedure", "trigger", "event", "rule"]))
}

fn switches_checks_off(tokens: &[Token]) -> bool {
    let is_off = |token: &Token| !token.is_any(&["1", "on", "true", "origin", "'origin'", "default", "@"]);
    let sets = |at: usize| {
        let name = tokens[at].text.trim_matches('\'');
        ["foreign_key_checks", "session_replication_role"].iter().any(|known| known.eq_ignore_ascii_case(name))
            && tokens.get(at + 2).is_some_and(is_off)
    };
    (0..tokens.len()).any(|at| sets(at) || starts_with(&tokens[at..], &["disable", "trigger"]))
}

pub fn lower_name(token: &Token) -> Option<String> {
    token.name().map(str::to_lowercase)
}

pub fn words(tokens: &[Token]) -> Words {
    Words::in_text(&tokens.iter().filter_map(Token::name).collect::<Vec<_>>().join(" "))
}

/// Reads `[IF EXISTS] [ONLY] [schema.]name` from `at`, and gives the name and where it ends.
pub fn name_at(tokens: &[Token], mut at: usize) -> Option<(Name, usize)> {
    const BEFORE: &[&str] = &["if", "not", "exists", "only", "table", "into", "ignore", "low_priority", "quick"];
    while tokens.get(at)?.is_any(BEFORE) {
        at += 1;
    }
    let mut schema = None;
    while tokens.get(at + 1).is_some_and(|token| token.is(".")) {
        schema = lower_name(&tokens[at]);
        at += 2;
    }
    Some((Name { schema, table: lower_name(tokens.get(at)?)? }, at + 1))
}

/// The position of the first of these words outside brackets.
pub fn find(tokens: &[Token], words: &[&str]) -> Option<usize> {
    let mut depth = 0usize;
    for (at, token) in tokens.iter().enumerate() {
        if token.is_any(&[")", "]"]) {
            depth = depth.checked_sub(1)?;
        } else if depth == 0 && token.is_any(words) {
            return Some(at);
        } else if token.is_any(&["(", "["]) {
            depth += 1;
        }
    }
    None
}

/// What comes before the first of these words outside brackets, or before a bracket that closes none.
pub fn until<'t, 'a>(tokens: &'t [Token<'a>], words: &[&str]) -> &'t [Token<'a>] {
    let mut depth = 0usize;
    let ends = |token: &Token| {
        let closes = token.is_any(&[")", "]"]);
        let is_end = depth == 0 && (closes || token.is_any(words));
        depth = (depth + usize::from(token.is_any(&["(", "["]))).saturating_sub(usize::from(closes));
        is_end
    };
    &tokens[..tokens.iter().position(ends).unwrap_or(tokens.len())]
}

/// Splits at these words outside brackets.
pub fn split<'t, 'a>(tokens: &'t [Token<'a>], separators: &[&str]) -> Vec<&'t [Token<'a>]> {
    let (mut rest, mut parts) = (until(tokens, &[]), Vec::new());
    while !rest.is_empty() {
        let part = until(rest, separators);
        parts.push(part);
        rest = rest.get(part.len() + 1..).unwrap_or_default();
    }
    parts
}

pub type Found = Vec<(Name, Action)>;
