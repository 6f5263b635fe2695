//! What a rewrite is made of, on any engine and for any tool.

use std::time::Duration;

use super::operations::Rename;
use super::postgres::new_index::NewIndex;
use crate::model::TableName;
use crate::sql::Dialect;

const COMMENT_WIDTH: usize = 100;

/// One statement, with the comment lines above it.
#[derive(Clone, Debug, Default)]
pub struct Part {
    pub comment: String,
    pub sql: String,
}

impl Part {
    /// `words` become comment lines.
    pub fn new(words: &str, sql: impl Into<String>) -> Self {
        Self { comment: comment(words), sql: sql.into() }
    }
}

/// The first gets the words.
pub fn parts(words: &str, statements: impl IntoIterator<Item = String>) -> Vec<Part> {
    statements.into_iter().enumerate().map(|(at, sql)| Part::new(if at == 0 { words } else { "" }, sql)).collect()
}

/// What commits as one.
#[derive(Clone, Debug)]
pub struct Step {
    pub parts: Vec<Part>,
    /// False where the server refuses it in a transaction, or it commits by itself.
    pub is_transaction: bool,
    /// Whether it may run again after it has completed.
    pub is_repeatable: bool,
    /// After each of its batches, where the file has to say so at its top.
    pub pause: Option<Duration>,
}

impl Step {
    /// Its parts share no transaction.
    pub fn of(parts: Vec<Part>) -> Self {
        Self { parts, is_transaction: false, is_repeatable: true, pause: None }
    }

    pub fn alone(words: &str, sql: impl Into<String>) -> Self {
        Self::of(vec![Part::new(words, sql)])
    }

    pub fn transaction(part: Part) -> Self {
        Self { is_transaction: true, ..Self::of(vec![part]) }
    }
}

/// What stands in for a statement, or for one change of an `ALTER TABLE`.
#[derive(Default)]
pub struct Rewrite {
    /// Completes "the statement ...".
    pub summary: String,
    /// Slow work that the application does not notice, before the author's transaction.
    pub prepare: Vec<Step>,
    /// Slow reads that begin the swap's transaction, before it takes any strong lock.
    pub checks: Vec<Part>,
    /// Looks for a row that breaks a new constraint. It joins the checks only if nothing before the swap in its transaction changes what it reads.
    pub violation_check: Option<Part>,
    /// Quick statements under a strong lock, which take the statement's place in the author's transaction.
    pub swap: Vec<Part>,
    /// The swap, or all of it where there is no swap, must not be done twice.
    pub runs_once: bool,
    /// Slow work after the author's transaction.
    pub finish: Vec<Step>,
    /// A condition that holds once all of it is done, for the author's statements after it.
    pub is_done: Option<String>,
    /// PL/pgSQL that fails where the role lacks a right that the rewrite needs, and the original does not.
    pub rights: Vec<String>,
    pub placement: Placement,
    /// Why there is no rewrite, unless the slow work can go ahead of the earlier statements of its transaction.
    pub must_go_ahead: Option<String>,
    pub new_index: Option<NewIndex>,
    /// The table that the swap locks, as SQL.
    pub locks: Option<String>,
    /// The table whose rows it copies or changes, on which every kind of write must be proven.
    pub moves_rows_of: Option<TableName>,
    /// The tables whose foreign keys it points elsewhere, which get writes too.
    pub moves_keys_of: Vec<TableName>,
    pub expansion: Option<Expansion>,
    /// What the author should know. They are printed, and stand in the file's header.
    pub notes: Vec<String>,
    /// Statements that take away what it has added, if it has stopped half way.
    pub abandon: Vec<String>,
}

/// Where the slow work may go, when the statements before it must not be committed on their own.
#[derive(Default)]
pub enum Placement {
    /// Ahead of them.
    #[default]
    Ahead,
    /// Ahead of them, or after the transaction where they change one of these columns.
    AheadOrAfter(Vec<String>),
    /// Nowhere: the application would see it out of order.
    InPlace,
}

/// The first half of a rename: the new name works beside the old one.
#[derive(Clone)]
pub struct Expansion {
    pub table: TableName,
    /// The old name, where a column is renamed and not the table.
    pub column: Option<String>,
    pub new_name: String,
    /// For a later release: takes the old name away.
    pub contract: Vec<String>,
}

impl Expansion {
    pub fn new(table: &TableName, Rename { column, to }: &Rename, contract: Vec<String>) -> Self {
        Self { table: table.clone(), column: column.map(|old| old.name.clone()), new_name: to.name.clone(), contract }
    }
}

/// A statement's replacement, in order.
pub enum Piece {
    /// It stays in its transaction as it is.
    Kept {
        sql: String,
        is_repeatable: bool,
    },
    Rewritten(Box<Rewrite>),
}

impl Piece {
    pub fn rewrite(&self) -> Option<&Rewrite> {
        if let Self::Rewritten(rewrite) = self { Some(rewrite) } else { None }
    }

    pub fn rewrite_mut(&mut self) -> Option<&mut Rewrite> {
        if let Self::Rewritten(rewrite) = self { Some(rewrite) } else { None }
    }
}

impl From<Rewrite> for Piece {
    fn from(rewrite: Rewrite) -> Self {
        Self::Rewritten(Box::new(rewrite))
    }
}

/// The pieces, none where the statement needs no rewrite, or else why it can have none.
pub type Rewritten = Result<Option<Vec<Piece>>, String>;

/// Wraps words into comment lines, each with its line end.
pub fn comment(words: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in words.split_whitespace() {
        match lines.last_mut().filter(|line| line.len() + word.len() < COMMENT_WIDTH) {
            Some(line) => *line += &format!(" {word}"),
            None => lines.push(format!("-- {word}")),
        }
    }
    lines.into_iter().map(|line| line + "\n").collect()
}

/// SQL as comment lines.
pub fn commented_out(sql: &str) -> String {
    sql.lines()
        .flat_map(|line| line.split('\r'))
        .map(|line| format!("--     {line}").trim_end().to_owned() + "\n")
        .collect()
}

/// With its delimiter, which a comment at its end must not swallow.
pub fn terminated(dialect: Dialect, sql: &str, delimiter: &str) -> String {
    let ends_in_code = dialect.tokens(sql).last().is_some_and(|last| last.span_in(sql).end == sql.len());
    format!("{sql}{}{delimiter}", if ends_in_code { "" } else { "\n" })
}

/// Indents every line but the first, unless that would change a string or a name.
pub fn indented(dialect: Dialect, sql: &str, spaces: usize) -> String {
    if dialect.tokens(sql).iter().any(|token| token.text.contains('\n')) {
        return sql.to_owned();
    }
    let line = |(at, line): (usize, &str)| match at == 0 || line.is_empty() {
        true => line.to_owned(),
        false => format!("{:spaces$}{line}", ""),
    };
    sql.lines().enumerate().map(line).collect::<Vec<_>>().join("\n")
}

/// A name of our own, short enough for any server. It has a `_`, so it is no keyword.
pub fn derived_name(stem: &str, suffix: &str) -> String {
    let room = 62 - suffix.len();
    if stem.len() <= room {
        return format!("{stem}_{suffix}");
    }
    format!("{}_{:08x}_{suffix}", &stem[..stem.floor_char_boundary(room - 9)], crc32fast::hash(stem.as_bytes()))
}

/// The same as SQL, in quotes only where it needs them.
pub fn derived_sql(dialect: Dialect, stem: &str, suffix: &str) -> String {
    let name = derived_name(stem, suffix);
    let is_plain = !name.starts_with(|c: char| c.is_ascii_digit())
        && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_');
    if is_plain { name } else { dialect.name(&name) }
}
