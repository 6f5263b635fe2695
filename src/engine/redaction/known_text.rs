//! The names and the SQL that are known to hold no row's value. Case does not count, so all is in lower case.

use std::collections::HashSet;

use super::raised_message::wording_in;
use crate::engine::Schema;
use crate::sql::Dialect;
use crate::sql::postgres::script::with_code;
use crate::sql::tokens::Token;
use crate::support::secret::masked;
use crate::support::text::{is_in_word, stands_alone};

/// What comes after that is rows, as a rule.
const LONGEST_SQL: usize = 1 << 20;
const LONGEST_HEAD: usize = 2 << 10;
/// MySQL quotes some 80 characters of a statement, and may end within a word.
const SHORTEST_CUT_QUOTE: usize = 60;
/// How the names end that a server makes from a table's, less any number.
const GENERATED_ENDINGS: &[&str] =
    &["_pkey", "_key", "_fkey", "_idx", "_check", "_excl", "_seq", "_not_null", "_ibfk_", "_chk_"];

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Source {
    UserText,
    Code,
    /// Code that a program may have pasted values into.
    Unaccepted,
    Query,
    Rows,
}

impl Source {
    pub fn of_statement(sql: &str) -> Self {
        // A MySQL dump wraps definitions in `/*!50003 ... */`.
        let verb = sql.trim_start_matches(|c: char| !c.is_alphabetic()).split(|c| !is_in_word(c)).next();
        let is_definition = ["create", "alter", "drop", "do", "begin", "grant", "revoke", "comment", "set"]
            .iter()
            .any(|known| verb.is_some_and(|verb| verb.eq_ignore_ascii_case(known)));
        if is_definition { Self::Code } else { Self::Rows }
    }
}

#[derive(Default)]
pub struct KnownText {
    names: HashSet<String>,
    /// The user's statements, with a NUL after each.
    user_text: String,
    /// The fixed parts of the messages that code may raise.
    wording: HashSet<String>,
    /// SQL is read only when a message needs it, which in most runs none does.
    unread: Vec<(Source, Dialect, String)>,
    added: HashSet<(Source, blake3::Hash)>,
}

impl KnownText {
    pub fn add_name(&mut self, name: &str) {
        self.names.insert(name.to_ascii_lowercase());
    }

    pub fn add(&mut self, source: Source, dialect: Dialect, sql: &str) {
        let sql = &sql[..sql.floor_char_boundary(if source == Source::Rows { LONGEST_HEAD } else { LONGEST_SQL })];
        if !sql.is_empty() && self.added.insert((source, blake3::hash(sql.as_bytes()))) {
            self.unread.push((source, dialect, sql.to_owned()));
        }
    }

    pub fn add_schema(&mut self, dialect: Dialect, schema: &Schema) {
        let routines = schema.routines.iter().map(|routine| &routine.name);
        for name in schema.relations.keys().chain(schema.storage.keys()).chain(routines) {
            self.add_name(&name.schema);
            self.add_name(&name.table);
        }
        for table in schema.relations.values() {
            let columns = table.columns.iter().map(|it| &it.name);
            let keys = table.keys.iter().map(|it| &it.name).chain(table.foreign_keys.iter().map(|it| &it.name));
            let others = table.constraints.iter().chain(table.trigger_names()).chain(&table.roles);
            columns.chain(keys).chain(others).for_each(|name| self.add_name(name));
            table.columns.iter().for_each(|column| self.add_name(&column.type_name));
            self.add(Source::Code, dialect, &table.code);
        }
        for routine in &schema.routines {
            routine.parameters.iter().flat_map(|it| [&it.name, &it.type_name]).for_each(|name| self.add_name(name));
            self.add(Source::Code, dialect, routine.code.as_deref().unwrap_or_default());
        }
    }

    fn read_all(&mut self) {
        for (source, dialect, sql) in std::mem::take(&mut self.unread) {
            let lower = sql.to_ascii_lowercase();
            let tokens = with_code(dialect.tokens(&lower));
            if source == Source::Unaccepted {
                let written = |piece: &String| self.user_text.contains(piece.as_str());
                self.wording.extend(wording_in(&tokens).into_iter().filter(written));
                continue;
            }
            // After a quote that is out of place, a value's words pass for names.
            let is_before_rows = |token: &&Token| source != Source::Rows || !(token.is_literal() || token.is("values"));
            let names = tokens.iter().take_while(is_before_rows).filter_map(Token::name);
            self.names.extend(names.map(str::to_owned));
            if matches!(source, Source::UserText | Source::Code) {
                self.wording.extend(wording_in(&tokens));
            }
            if source == Source::UserText {
                self.user_text.extend([&masked(&lower), "\0"]);
            }
        }
    }

    pub fn wording(&mut self) -> &HashSet<String> {
        self.read_all();
        &self.wording
    }

    /// It may be qualified, or one that the server has made up in the course of the migration.
    pub fn has_name(&mut self, name: &str) -> bool {
        if !self.names.contains(name) {
            self.read_all();
        }
        let is_known = |name: &str| self.names.contains(name) || self.is_generated(name);
        is_known(name) || name.split('.').all(is_known)
    }

    /// `users_email_key`, `orders_ibfk_2`, `CONSTRAINT_1`, and `#sql-alter-1f-3` for the copy that MySQL builds.
    fn is_generated(&self, name: &str) -> bool {
        let numberless = name.trim_end_matches(|c: char| c.is_ascii_digit());
        let stem = GENERATED_ENDINGS.iter().find_map(|ending| numberless.strip_suffix(ending));
        (name.starts_with("#sql") && name.chars().all(|c| c.is_ascii_alphanumeric() || "#-_".contains(c)))
            || numberless == "constraint_"
            || stem.is_some_and(|stem| self.is_joined_from_names(stem))
    }

    fn is_joined_from_names(&self, text: &str) -> bool {
        let mut starts = vec![0];
        for end in text.match_indices('_').map(|(at, _)| at).take(32) {
            if starts.iter().any(|start| self.names.contains(&text[*start..end])) {
                starts.push(end + 1);
            }
        }
        starts.iter().any(|start| self.names.contains(&text[*start..]))
    }

    /// Whether the user's SQL has it, and not merely within a word.
    pub fn has_text(&mut self, text: &str) -> bool {
        self.read_all();
        let is_cut = text.len() >= SHORTEST_CUT_QUOTE;
        let text = if is_cut { text.trim_end_matches("...") } else { text };
        memchr::memmem::find_iter(self.user_text.as_bytes(), text)
            .any(|at| is_cut || stands_alone(&self.user_text, at..at + text.len()))
    }
}
